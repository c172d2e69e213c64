"""Tables and lines of text for the terminal."""

import io
import re
import sys
from collections.abc import Callable, Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

_STYLES = {"pass": "green", "FAIL": "bold red"}
# Lines in a log are left this long, since a wrapped line cannot be searched for.
LOG_WIDTH = 400


def console() -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    return Console(highlight=False, width=None if sys.stdout.isatty() else LOG_WIDTH)


def as_text(show: Callable[[Console], None]) -> str:
    buffer = io.StringIO()
    show(Console(file=buffer, width=LOG_WIDTH, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def literal(text: str, style: str = "") -> Text:
    """Text that is never taken for markup or for a terminal's control codes."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda c: repr(c[0])[1:-1], text), style=style)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(*headings, box=None, pad_edge=False, header_style="bold")
    for row in rows:
        grid.add_row(*(literal(cell, _STYLES.get(cell, "")) for cell in row))
    return grid


def show_summary(out: Console, lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        out.print(Text.assemble((f"{label:14}", "bold"), literal(text)), soft_wrap=True)


def show_warnings(out: Console, warnings: Iterable[str]) -> None:
    for warning in warnings:
        out.print(Text.assemble(("warning: ", "yellow"), literal(warning)), soft_wrap=True)


def show_verdict(out: Console, name: str, passed: bool) -> None:
    word, style = ("PASS", "bold green") if passed else ("FAIL", "bold red")
    out.print(literal(f"{word}: {name}", style))
