"""The files that `check` writes beside its verdict."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from zedloop.codegen.render import render
from zedloop.design.design import Location
from zedloop.engine.errors import DesignError
from zedloop.formats.output import write_files
from zedloop.reports.entries import DesignEntry, visible
from zedloop.reports.summary import summary

# Whatever starts markup, a link, a mention or a formula. An underscore within a word starts none.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#!@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.", re.I)


@dataclass(frozen=True)
class ReportFiles:
    junit: Location | None = None
    markdown: Location | None = None
    html: Location | None = None
    csv: Location | None = None

    def __post_init__(self) -> None:
        paths = [Path(path).resolve() for path in vars(self).values() if path is not None]
        if len(set(paths)) < len(paths):
            raise DesignError("two reports are to go to one file", "Give each its own.")

    @property
    def traced(self) -> bool:
        return self.html is not None or self.csv is not None

    def write(self, entries: Sequence[DesignEntry], force: bool) -> list[Path]:
        files = {}
        if self.junit is not None:
            files[Path(self.junit)] = _filled("junit.xml", entries)
        if self.markdown is not None:
            files[Path(self.markdown)] = _filled("summary.md", entries)
        if self.html is not None:
            from zedloop.reports.html import page

            files[Path(self.html)] = page(entries)
        if self.csv is not None:
            from zedloop.reports.traces import traces_csv

            files[Path(self.csv)] = traces_csv(entries)
        return write_files(files, force)


def _filled(template: str, entries: Sequence[DesignEntry]) -> str:
    def literal(text: str) -> str:
        return _MARKUP.sub(r"\\\g<0>", visible(text))

    return render(
        f"reports/{template}", entries=entries, summary=summary, visible=visible, literal=literal
    )
