"""The scenarios' signals as one CSV table, with a row for each intersample point."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from zedloop.cosim.metrics import Traces
from zedloop.engine.arrays import Array
from zedloop.engine.loop import Loop
from zedloop.formats.output import TRACES
from zedloop.reports.entries import DesignEntry, visible
from zedloop.reports.report import result_of

# Rows are made into text this many at a time, since Python's numbers take much memory.
BATCH = 10_000


def traces_csv(entries: Sequence[DesignEntry]) -> str:
    """A signal that a design lacks, or that a dropped sample left out, is an empty cell."""
    runs = [
        (entry.report["name"], outcome.name, result_of(entry.report).loop, outcome.traces)
        for entry in entries
        if entry.report is not None
        for outcome in result_of(entry.report).outcomes
        if outcome.traces is not None
    ]
    names = list(
        dict.fromkeys(name for *_, loop, traces in runs for name in _columns(loop, traces))
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*TRACES.decode().split(","), *names])
    for design, scenario, loop, traces in runs:
        columns, samples = _columns(loop, traces), len(traces.sample_times)
        points, label = len(traces.time) // samples, _inert(scenario)
        for start in range(0, len(traces.time), BATCH):
            rows = np.arange(start, min(start + BATCH, len(traces.time)))
            table = np.full((len(rows), len(names) + 1), np.nan)
            table[:, 0] = traces.time[rows]
            for name, values in columns.items():
                held = len(values) == samples
                table[:, 1 + names.index(name)] = values[rows // points if held else rows]
            writer.writerows(
                [design, label, sample, *(x if x == x else "" for x in row)]
                for sample, row in zip((rows // points).tolist(), table.tolist(), strict=True)
            )
    return text.getvalue()


def _columns(loop: Loop, traces: Traces) -> dict[str, Array]:
    looped = loop.plant is not None
    groups = {
        "reference": traces.reference if looped else None,
        "output": traces.output,
        "analog": traces.analog,
        "measured": traces.measured if looped else None,
        "input": traces.inputs,
        "command": traces.commands,
    }
    columns = {
        f"{name}_{i}": channel
        for name, group in groups.items()
        if group is not None
        for i, channel in enumerate(group.T)
    }
    columns |= {f"parameter_{n}": p for n, p in zip(loop.ranges, traces.parameters.T, strict=True)}
    return columns | {"status": traces.statuses}


def _inert(text: str) -> str:
    """A spreadsheet would take text that starts with one of these signs for a formula."""
    text = visible(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
