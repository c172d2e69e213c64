from pathlib import Path
from typing import Annotated

import typer

import zedloop
from zedloop.cli import common


def export(
    design: common.DesignFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .mat, .npz or .json file.")
    ],
    settings: common.Settings = None,
    force: common.Force = False,
) -> None:
    """Save the discrete controller for MATLAB, Octave or Python.

    \b
    zedloop export speed.toml -o speed.mat
    zedloop export speed.toml -o speed.json --set discretize.method=zoh
    """
    path = zedloop.export(common.read_design(design, settings), output, force=force)
    typer.echo(f"Wrote {path}")
