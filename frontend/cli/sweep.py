import shlex
from pathlib import Path
from typing import Annotated

import typer

import zedloop
from zedloop.cli import common


def sweep(
    design: common.DesignFile,
    case: Annotated[
        int | None, typer.Option(metavar="N", help="Run only this case; 0 is the nominal one.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Use this many cores, and not all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the cases and the worst response: .png or .svg."),
    ] = None,
    settings: common.Settings = None,
    as_json: common.Json = False,
    force: common.Force = False,
) -> None:
    """Judge the C at the corners of its tolerances, and at random between them.

    \b
    zedloop sweep tolerances.toml --plot sweep.png
    zedloop sweep speed.toml --set sweep.gain=20% --set sweep.cases=1000
    """
    with common.progress_bars() as progress:
        result = zedloop.sweep(
            common.read_design(design, settings),
            case=case,
            jobs=jobs,
            scheduler=scheduler,
            plot=plot,
            force=force,
            progress=progress,
        )
    overrides = [word for each in settings or () for word in ("--set", each)]
    words = ["zedloop", "sweep", str(design), *overrides, "--case", str(result["worst"]["case"])]
    result["worst"]["replay"] = shlex.join(words)
    common.finish(result, as_json)
