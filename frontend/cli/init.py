from pathlib import Path
from typing import Annotated

import typer

from zedloop.cli.common import Force


def init(
    example: Annotated[str, typer.Argument(help="The example to start from.")] = "speed",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Where to write it. [default: EXAMPLE.toml]"),
    ] = None,
    list_examples: Annotated[bool, typer.Option("--list", help="Only name the examples.")] = False,
    force: Force = False,
) -> None:
    """Write a commented design file to start from.

    \b
    zedloop init
    zedloop init throttle -o my_throttle.toml
    """
    from zedloop.api import catalog

    if list_examples:
        typer.echo("\n".join(catalog.example_names()))
    else:
        path = catalog.init(example, output, force=force)
        typer.echo(f"Wrote {path}. Edit it, then run: zedloop check {path}")
