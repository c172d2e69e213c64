"""The verbs that Python callers and the command line share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zedloop import checking, examples, pipeline
from zedloop.building import Built
from zedloop.delivery import delivered
from zedloop.design.design import Design, Location, as_public, opened
from zedloop.design.document import suggest
from zedloop.engine.analysis import hsdma
from zedloop.engine.errors import DesignError, ZedloopError
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.progress import Progress, quiet
from zedloop.formats.output import write_files
from zedloop.formats.python_control import from_object
from zedloop.reports.entries import Entry
from zedloop.reports.files import Pages
from zedloop.reports.report import Report
from zedloop.trial import Port


def example_names() -> list[str]:
    return sorted(path.stem for path in Path(examples.__file__).parent.glob("*.toml"))


def init(example: str = "speed", output: Location | None = None, *, force: bool = False) -> Path:
    """Write an example design, by default as EXAMPLE.toml here, and return its path."""
    name = example.removesuffix(".toml")
    if name not in example_names():
        raise DesignError(
            f"there is no example {example!r}", suggest(name, example_names(), "examples")
        )
    path = Path(f"{name}.toml" if output is None else output)
    path = path / f"{name}.toml" if path.is_dir() else path
    text = Path(examples.__file__).with_name(f"{name}.toml").read_text("utf-8")
    # A design is the user's from the moment that it is written, so none counts as ours.
    return write_files({path: text}, force, ours=lambda _: False)[0]


def discretize(
    controller: Any, sample_time: float | str, method: str | None = None, **options: Any
) -> Any:
    """A python-control system, discretised. `closed-loop` also needs `plant=`."""
    models = {key: options.pop(key, None) for key in ("plant", "antialias", "parameters")}
    table = {"method": method, **options}
    design = Design(controller=controller, sample_time=sample_time, discretize=table, **models)
    with opened(design) as problem:
        return as_public(pipeline.discrete_model(problem))


def to_continuous(system: Any, *, stabilize: bool = False) -> Any:
    """A continuous python-control system with a discrete one's response, from 0 to Nyquist.

    The fit may have unstable poles beyond Nyquist; `stabilize` removes them from a stable model.
    """
    period = getattr(system, "dt", None)
    if not period or period is True:
        raise DesignError("the system has no sample time", "Give a discrete python-control system.")
    model = from_object(system, period)
    assert isinstance(model, StateSpace)
    return as_public(hsdma.to_continuous(model, stabilize).model)


def generate(
    design: Design | Location,
    output: Location | None = None,
    *,
    force: bool = False,
    package: str | None = None,
    harness: bool = False,
    self_test: bool = False,
    check: bool = False,
    progress: Progress = quiet,
) -> Report:
    """Write NAME.h and NAME.c to the folder `output`, and report all that needs no compiler.

    With `check`, write nothing: the report fails, and has a "diff", if the files there are stale.
    """

    def deliver(built: Built) -> dict[Path, str]:
        return delivered(built, Path(output or "."), package, harness, self_test)

    with opened(design) as problem:
        report = pipeline.generate(problem, progress)
        if check:
            return checking.with_freshness(report, deliver)
        if output is not None:
            report.files = write_files(deliver(report._evidence.built), force)
    return report


def check(
    design: Design | Location,
    output: Location | None = None,
    *,
    force: bool = False,
    port: str | None = None,
    baud: int = 115200,
    source: Location | None = None,
    baseline: Location | None = None,
    allowance: str | Sequence[str] = (),
    junit: Location | None = None,
    markdown: Location | None = None,
    html: Location | None = None,
    csv: Location | None = None,
    progress: Progress = quiet,
) -> Report:
    """Generate, compile, co-simulate and judge. With `output`, also write the C there.

    With `source`, judge the C in that folder instead. With `baseline`, a saved JSON report, also
    fail if a margin or a cost is worse than there by more than `allowance`: "5%", "flash=64", or a
    list of such. `junit`, `markdown`, `html` and `csv` name files to write.
    """
    pages = Pages(junit, markdown, html, csv)
    board = Port(port, baud) if port else None
    job = checking.Job(output, source, baseline, allowance, board, pages.traced, force)
    label = design.name if isinstance(design, Design) else str(design)
    try:
        report = job.run(design, progress)
    except ZedloopError as error:
        pages.write([Entry(label, error)], force)
        raise
    report.files += pages.write([Entry(label, report)], force)
    return report


def list_targets() -> list[dict[str, Any]]:
    """Each chip: whether code for it can be built and run here, and what is missing."""
    from zedloop.targets.chips.chip import list_chips

    return [
        {
            "name": each.chip.name,
            "description": each.chip.description,
            "builds": each.builds,
            "runs": each.runs,
            "missing": list(each.missing),
        }
        for each in list_chips()
    ]
