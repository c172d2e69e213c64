from pathlib import Path
from typing import Annotated

import typer

import zedloop
from zedloop.cli import common


def generate(
    design: common.DesignFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path(),
    package: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="Lay it out for cmake, arduino, platformio or zephyr."),
    ] = None,
    harness: Annotated[
        bool, typer.Option("--harness", help="Add the code that lets a board be checked.")
    ] = False,
    self_test: Annotated[
        bool, typer.Option("--self-test", help="Add known vectors to run on a board.")
    ] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Write nothing; fail with a diff if the files are stale."),
    ] = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
    force: common.Force = False,
) -> None:
    """Write NAME.h and NAME.c.

    \b
    zedloop generate speed.toml -o src
    zedloop generate speed.toml -o lib/speed --package cmake --self-test
    zedloop generate speed.toml -o src --check
    """
    with common.progress_bars() as progress:
        report = zedloop.generate(
            common.read_design(design, settings),
            output,
            force=force,
            package=package,
            harness=harness,
            self_test=self_test,
            check=check,
            progress=progress,
        )
    if check and not as_json:
        typer.echo(report["diff"], nl=False)
    common.finish(report, as_json)
