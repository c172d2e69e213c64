"""The options and steps that the commands share. Heavy imports wait until a command runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from zedloop.design.design import Design
    from zedloop.reports.base import BaseReport

DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN", help="A design file.")]
Json = Annotated[bool, typer.Option("--json", help="Print the report as JSON, and nothing else.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite files that zedloop did not write.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in discretize.method=zoh."),
]


def read_design(path: Path, settings: list[str] | None) -> "Design":
    from zedloop.design.design import load
    from zedloop.design.document import parse_setting

    return load(path, dict(map(parse_setting, settings or ())))


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """A Progress that draws on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda task, done: None
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    bars, tasks = Progress(console=Console(stderr=True), transient=True), dict[str, TaskID]()

    def show(task: str, done: float) -> None:
        if task not in tasks:
            bars.start()
            tasks[task] = bars.add_task(task, total=1.0)
        bars.update(tasks[task], completed=done, visible=done < 1)

    try:
        yield show
    finally:
        if tasks:
            bars.stop()


def finish(report: "BaseReport", as_json: bool) -> NoReturn:
    from zedloop.reports.base import show

    if as_json:
        typer.echo(report.to_json())
    else:
        show(report)
    raise typer.Exit(1 if report.passed is False else 0)
