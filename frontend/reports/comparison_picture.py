"""A comparison of methods as a picture: margin and tracking against the period."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from zedloop.reports.comparison import method_label
from zedloop.reports.pictures import picture_bytes

# Beyond this, an overshoot says only that the loop is nearly unstable.
MOST_DRAWN_OVERSHOOT = 120


def picture(comparison: Mapping[str, Any], kind: str) -> bytes:
    """The bytes of a "png" or an "svg". A line ends where its loop becomes unstable."""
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
            dict.fromkeys(map(method_label, rows)), "osD^v<>PX*ph" * 2, strict=False
        ):
            own = [row for row in rows if method_label(row) == label]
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
