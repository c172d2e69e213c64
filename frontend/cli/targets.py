import json

import typer

from zedloop.cli.common import Json


def targets(as_json: Json = False) -> None:
    """List the chips, and which can be built and run here.

    \b
    zedloop targets
    """
    from zedloop.api.catalog import list_targets
    from zedloop.reports.terminal import console, table

    chips = list_targets()
    if as_json:
        typer.echo(json.dumps({"format": 1, "targets": chips}, indent=2))
        return
    word = {True: "yes", False: "no"}
    rows = [
        [c["name"], c["description"], word[c["builds"]], word[c["runs"]], ", ".join(c["missing"])]
        for c in chips
    ]
    console().print(table(["Target", "Chip", "Builds", "Runs", "Missing"], rows))
