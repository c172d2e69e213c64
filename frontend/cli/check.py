from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from zedloop.cli import common
from zedloop.engine.errors import DesignError, ZedloopError

if TYPE_CHECKING:
    from zedloop.reports.entries import DesignEntry


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


def check(
    designs: Annotated[list[Path], typer.Argument(metavar="DESIGN...", help="Design files.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Also write the C here.")
    ] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Judge the NAME.c and NAME.h found here.")
    ] = None,
    baseline: Annotated[
        Path | None,
        typer.Option(metavar="REPORT", help="Fail on margins or costs worse than in this JSON."),
    ] = None,
    allowance: Annotated[
        list[str] | None,
        typer.Option(metavar="AMOUNT", help="How much worse: 5%, or flash=64. [default: 2%]"),
    ] = None,
    junit: Annotated[Path | None, _file("Write the verdicts as JUnit XML.")] = None,
    markdown: Annotated[Path | None, _file("Write a summary in Markdown.")] = None,
    html: Annotated[Path | None, _file("Write a page with plots, which works offline.")] = None,
    csv: Annotated[Path | None, _file("Write the scenarios' traces.")] = None,
    port: Annotated[
        str | None, typer.Option(help="Run the scenarios on the board at this serial port.")
    ] = None,
    baud: Annotated[int, typer.Option(help="The port's rate.")] = 115200,
    settings: common.Settings = None,
    as_json: common.Json = False,
    force: common.Force = False,
) -> None:
    """Generate, compile, co-simulate and judge.

    \b
    zedloop check speed.toml
    zedloop check speed.toml --set code.target=cortex-m4f --json
    zedloop check control/*.toml --source src --junit results.xml --html report.html
    """
    from zedloop.api.check import CheckRequest
    from zedloop.reports.entries import DesignEntry
    from zedloop.reports.files import ReportFiles
    from zedloop.verify.problem import Port

    files, board = ReportFiles(junit, markdown, html, csv), Port(port, baud) if port else None
    request = CheckRequest(output, source, baseline, allowance or (), board, files.traced, force)
    entries, owners = list[DesignEntry](), dict[str, Path]()
    with common.progress_bars() as progress:
        for path in designs:
            try:
                design = common.read_design(path, settings)
                if output and (first := owners.setdefault(design.name, path)) != path:
                    cause = f"its C would overwrite that of {first}"
                    raise DesignError(cause, "Rename one.", "name", str(path))
                entries.append(DesignEntry(str(path), request.run(design, progress)))
            except ZedloopError as error:
                entries.append(DesignEntry(str(path), error))
    try:
        written = files.write(entries, force)
    finally:
        _show(entries, as_json)
    if written and not as_json:
        typer.echo(f"Wrote {', '.join(map(str, written))}")
    raise typer.Exit(max(entry.status for entry in entries))


def _show(entries: "list[DesignEntry]", as_json: bool) -> None:
    from zedloop.reports.base import show
    from zedloop.reports.terminal import console, table

    for entry in entries:
        if entry.report is None:
            typer.echo(f"error: {entry.result}", err=True)
        elif not as_json:
            show(entry.report)
            typer.echo(nl=len(entries) > 1)
    if len(entries) == 1:
        if as_json and entries[0].report is not None:
            typer.echo(entries[0].to_json())
    elif as_json:
        typer.echo("[\n" + ",\n".join(entry.to_json() for entry in entries) + "\n]")
    else:
        console().print(table(["Design", "Result"], ([e.label, e.verdict] for e in entries)))
