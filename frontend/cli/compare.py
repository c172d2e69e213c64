from pathlib import Path
from typing import Annotated

import typer

import zedloop
from zedloop.cli import common


def compare(
    design: common.DesignFile,
    sample_times: Annotated[
        list[str] | None,
        typer.Option(metavar="LIST", help="Periods to try in place of the design's, with commas."),
    ] = None,
    slowest: Annotated[
        bool, typer.Option("--slowest", help="Find each method's longest period that passes.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw margin and tracking against the period: .png or .svg."
        ),
    ] = None,
    settings: common.Settings = None,
    as_json: common.Json = False,
    force: common.Force = False,
) -> None:
    """Show every method side by side.

    \b
    zedloop compare speed.toml --slowest
    zedloop compare speed.toml --sample-times 20ms,50ms,0.1,0.3 --plot methods.png
    """
    periods = [each for listed in sample_times or () for each in listed.split(",")]
    with common.progress_bars() as progress:
        result = zedloop.compare(
            common.read_design(design, settings),
            periods,
            slowest=slowest,
            plot=plot,
            force=force,
            progress=progress,
        )
    common.finish(result, as_json)
