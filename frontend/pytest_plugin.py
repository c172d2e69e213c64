"""Design files as tests, and compiled controllers as a fixture.

Every run of pytest loads this module, so the rest of zedloop is imported only once it is needed.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from zedloop.api.compiled import Controller
    from zedloop.design.design import Design, Location
    from zedloop.reports.entries import DesignEntry

# The test that holds all built-in checks, since which of them apply is known only after the run.
CHECKS = "checks"
# The DesignCode of each design that the fixture has been given.
_CODE = pytest.StashKey[dict[Any, Any]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "Judge the C in this folder, in place of generated code."
    parser.getgroup("zedloop").addoption("--zedloop-source", metavar="DIR", help=text)
    parser.addini("zedloop_source", text)


def _source(config: pytest.Config) -> Path | None:
    if given := config.getoption("zedloop_source"):
        return config.invocation_params.dir / str(given)
    given = config.getini("zedloop_source")
    return (config.inipath.parent if config.inipath else config.rootpath) / given if given else None


def _is_design(path: Path) -> bool:
    """Told by its keys, without parsing, so that a design with a syntax error fails as a test."""
    try:
        data = path.read_bytes().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except OSError:
        return False
    top = re.split(rb"(?m)^\s*\[+\s*[A-Za-z]", data)[0]
    keys = set(re.findall(rb"(?m)^\s*(format|name|sample_time|controller)\s*[=.]", top))
    controller = b"controller" in keys or re.search(rb"(?m)^\s*\[\s*controller\s*[].]", data)
    return len(keys - {b"controller"}) + bool(controller) >= 3


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if file_path.suffix == ".toml" and _is_design(file_path):
        return DesignFile.from_parent(parent, path=file_path)
    return None


class DesignFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        from zedloop.design.design import opened
        from zedloop.design.scenarios import read_requirements
        from zedloop.engine.errors import ZedloopError

        try:
            with opened(self.path) as parsed:
                names = [each.name for each in read_requirements(parsed.spec)]
        except ZedloopError:
            names = []  # the test named "checks" will report the error
        for name in (*names, CHECKS):
            # A scenario's name may hold anything, and pytest puts a test's in the environment.
            shown = name.encode("unicode_escape").decode().replace("::", ": :")
            yield RequirementTest.from_parent(self, name=shown, requirement=name, design=self)

    @cached_property
    def entry(self) -> "DesignEntry":
        from zedloop.api.check import check
        from zedloop.engine.errors import ZedloopError
        from zedloop.reports.entries import DesignEntry

        try:
            return DesignEntry(self.name, check(self.path, source=_source(self.config)))
        except ZedloopError as error:
            return DesignEntry(self.name, error)


class RequirementTest(pytest.Item):
    def __init__(self, *, requirement: str, design: DesignFile, **keys: Any) -> None:
        super().__init__(**keys)
        self._requirement, self._design = requirement, design

    def runtest(self) -> None:
        from zedloop.reports.entries import visible

        entry = self._design.entry
        if entry.report is None:
            pytest.fail(str(entry.result), pytrace=False)
        self.add_report_section("call", "zedloop", str(entry.report))
        rows = [
            row
            for row in entry.rows
            if (CHECKS if row.built_in else row.name) == visible(self._requirement)
        ]
        if not rows or not all(row.passed for row in rows):
            told = "\n".join(row.message for row in rows if row.message)
            pytest.fail(told or f"{self.name} was not judged.", pytrace=False)

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(excinfo.value, pytest.fail.Exception):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"{self.path.name}: {self.name}"


@pytest.fixture
def zedloop_controller(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Controller"]]:
    """zedloop_controller(design, source=None) gives a fresh instance of the compiled controller.

    Paths count from the test's own folder, or else from pytest's root.
    """
    from zedloop.api.compiled import DesignCode, compiled
    from zedloop.design.design import Design

    config = request.config
    known = config.stash.setdefault(_CODE, {})

    def located(path: "Location") -> Path:
        beside = request.path.parent / path
        return beside if beside.exists() else config.rootpath / path

    def load(design: "Design | Location", source: "Location | None" = None) -> "Controller":
        folder = _source(config) if source is None else located(source)
        key = design if isinstance(design, Design) else located(design)
        if key not in known:
            known[key] = DesignCode(key)
        code = known[key].generated if folder is None else known[key].found_in(folder)
        return stack.enter_context(compiled(code))

    with ExitStack() as stack:
        yield load
