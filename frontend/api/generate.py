"""`generate`, and `generate --check`."""

from dataclasses import replace
from pathlib import Path

from zedloop import pipeline
from zedloop.codegen.interface import Source
from zedloop.codegen.package import package as package_files
from zedloop.design.design import Design, Location, opened
from zedloop.engine.progress import Progress, quiet
from zedloop.formats.c_sources import read_code
from zedloop.formats.output import write_files
from zedloop.reports.report import Report
from zedloop.verify.problem import GENERATE
from zedloop.verify.self_test import known_vectors
from zedloop.verify.staleness import stale_diff
from zedloop.verify.verdict import judge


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
    """Generate NAME.h and NAME.c, and report all that needs no compiler.

    Nothing is judged, except that an unstable loop always fails.

    Args:
        design: A Design, or the path of a design file.
        output: The folder to write to. Without one, nothing is written.
        force: Overwrite files that zedloop did not write.
        package: Lay the files out for "cmake", "arduino", "platformio" or "zephyr".
        harness: Add the code that lets `check` drive a board.
        self_test: Add known vectors to run on a board.
        check: Write nothing, and fail with a "diff" if the files in `output` are stale.
        progress: Called with a task's name and the fraction of it that is done.
    """

    def deliver(source: Source) -> dict[Path, str]:
        scenario = result.problem.scenarios[0]
        vectors = known_vectors(result.implemented, source, scenario) if self_test else None
        files = package_files(source, package or None, harness, vectors)
        return {Path(output or ".") / name: text for name, text in files.items()}

    with opened(design) as parsed:
        result = pipeline.run(parsed.problem(), GENERATE, progress=progress)
        if check:
            diff = stale_diff(result, deliver, lambda p: read_code(p) if p.exists() else None)
            return Report(judge(replace(result, diff=diff)))
        files = [] if output is None else write_files(deliver(result.code.source), force)
    return Report(result, files)
