"""A comparison of methods, as tables and as a picture."""

import math
from collections.abc import Mapping
from typing import Any

from rich.console import Console

from zedloop.formats.quantities import duration_text
from zedloop.reports.figures import figure, verdict
from zedloop.reports.pictures import picture_bytes
from zedloop.reports.terminal import literal, table

Row = Mapping[str, Any]
# Beyond this, an overshoot says only that the loop is about to be lost.
MOST_DRAWN_OVERSHOOT = 120


def _label(row: Row) -> str:
    return " ".join([row["method"], *(f"{k}={str(v).lower()}" for k, v in row["options"].items())])


def _percent(value: float | None) -> str:
    return figure("overshoot", value)


def _cells(row: Row) -> list[str]:
    return [
        _label(row),
        figure("", row["order"]),
        _percent(row["error"]),
        figure("", row["stability_index"]),
        figure("delay_margin", row["delay_margin"]),
        _percent(row["overshoot"]),
        figure("", row["operations"]),
        verdict(row["passed"]),
        "unstable" if "stable" in row["misses"] else ", ".join(row["misses"]),
    ]


def _open_loop_cells(row: Row) -> list[str]:
    found = row["open_loop"]
    return [
        _label(row),
        *(figure("", found[name]) for name in ("convergence_order", "delta_size")),
        *(duration_text(found[name]) for name in ("stability_bound", "performance_bound")),
        *(_percent(found[name]) for name in ("local_error", "global_error", "output_error")),
    ]


def show_comparison(out: Console, comparison: Mapping[str, Any]) -> None:
    headings = ["Method", "Order", "Error", "Js", "Delay margin", "Overshoot", "Operations"]
    for h in dict.fromkeys(row["sample_time"] for row in comparison["methods"]):
        rows = [row for row in comparison["methods"] if row["sample_time"] == h]
        out.print(literal(f"Every {duration_text(h)}", "bold"))
        shown = [_cells(row) for row in rows if row["order"] is not None]
        out.print(table([*headings, "Result", "Misses"], shown))
        if any((row["error"] or 0.0) > 100 and row["passed"] for row in rows):
            out.print(
                "Error includes the hold's lag at Nyquist, so it is large for any lead or PI."
            )
        if "open_loop" in rows[0]:
            out.print("\nIn open loop. Margins above are frozen ones, and no guarantee as p moves.")
            names = ["Method", "Converges", "Delta", "Stable to", "Accurate to", "Local", "Global"]
            out.print(table([*names, "Output"], map(_open_loop_cells, rows)))
        for row in rows:
            if row["refusal"]:
                out.print(literal(f"{_label(row)}: {row['refusal']}"), soft_wrap=True)
        out.print()
    if comparison["slowest"] is not None:
        longest = sorted(comparison["slowest"], key=lambda row: -(row["sample_time"] or 0.0))
        cells = ([_label(r), figure("sample_time", r["sample_time"])] for r in longest)
        out.print(table(["Method", "Longest period that passes"], cells))


def picture(comparison: Mapping[str, Any], kind: str) -> bytes:
    """Margin and tracking against the period. A line ends where its loop is lost."""
    from matplotlib.figure import Figure

    rows = [row for row in comparison["methods"] if row["order"] is not None]
    panels = {
        "delay_margin": "Delay margin (s)",
        "overshoot": "Overshoot (%)",
        "analog_distance": "Distance from the analog response",
    }
    panels = {k: v for k, v in panels.items() if any(row[k] is not None for row in rows)}
    page = Figure(figsize=(8, 1 + 2.4 * len(panels)), layout="constrained")
    axes = page.subplots(max(len(panels), 1), sharex=True, squeeze=False)[:, 0]
    for axis, (name, title) in zip(axes, panels.items(), strict=False):
        for label, marker in zip(
            dict.fromkeys(map(_label, rows)), "osD^v<>PX*ph" * 2, strict=False
        ):
            own = [row for row in rows if _label(row) == label]
            drawn = [
                math.nan if r[name] is None or "stable" in r["misses"] else r[name] for r in own
            ]
            axis.plot(
                [r["sample_time"] for r in own], drawn, marker=marker, markersize=4, label=label
            )
        if (limit := comparison["limits"].get(name)) is not None:
            axis.axhline(limit, color="black", linestyle="--", linewidth=1, label="required")
        axis.set(ylabel=title, xscale="log")
        axis.set_ylim(
            0, min(axis.get_ylim()[1], MOST_DRAWN_OVERSHOOT) if name == "overshoot" else None
        )
        axis.grid(alpha=0.3, which="both")
    axes[-1].set_xlabel("Sample time (s)")
    entries = {
        n: line for a in axes for line, n in zip(*a.get_legend_handles_labels(), strict=True)
    }
    page.legend(list(entries.values()), list(entries), loc="outside right upper", frameon=False)
    return picture_bytes(page, kind)
