"""A sweep, for the terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import Console

from zedloop.formats.quantities import duration_text
from zedloop.reports.figures import finding_rows
from zedloop.reports.terminal import show_summary, show_verdict, show_warnings, table

TIMES = ("delay", "jitter")


def _value(name: str, value: float) -> str:
    return duration_text(value) if name in TIMES else f"{value:.4g}"


def case_text(case: Mapping[str, Any]) -> str:
    values = ", ".join(f"{name} = {_value(name, value)}" for name, value in case["values"].items())
    return f"{case['case']} ({case['kind']}): {values}"


def rate_text(rate: Mapping[str, float]) -> str:
    """Rounded against the design, so that one failure among many never reads as 100%."""
    value, low = (math.floor(1e4 * rate[name] + 1e-6) / 100 for name in ("value", "low"))
    high, confidence = math.ceil(1e4 * rate["high"]) / 100, 100 * rate["confidence"]
    return f"{value:g}%; {low:g}% to {high:g}% with {confidence:g}% confidence"


def _summary(sweep: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if len(sweep["cases"]) == 1:
        yield "Case", case_text(sweep["worst"])
        return
    spreads = sweep["spreads"].items()
    ends = (f"{n} {_value(n, s['low'])} to {_value(n, s['high'])}" for n, s in spreads)
    yield "Varied", ", ".join(ends)
    yield "Nominal", "fails" if sweep["counts"]["nominal"]["failed"] else "passes"
    for kind, label in (("corner", "Corners"), ("random", "Random cases")):
        if total := sum(sweep["counts"][kind].values()):
            yield label, f"{sweep['counts'][kind]['passed']} of {total} pass"
    if sweep["pass_rate"]:
        yield "Pass rate", rate_text(sweep["pass_rate"])
    yield "Worst case", case_text(sweep["worst"])
    yield "Replay", sweep["worst"]["replay"]


def show_sweep(out: Console, sweep: Mapping[str, Any]) -> None:
    show_summary(out, _summary(sweep))
    out.print()
    findings = sweep["requirements"]
    rows = finding_rows({"requirements": findings, "checks": []})
    if len(sweep["cases"]) == 1:
        out.print(table(["Requirement", "Limit", "Value", "Result"], rows))
    else:
        for row, each in zip(rows, findings, strict=True):
            telling = each["limit"] is not None or each["failures"]
            row[3:3] = [str(each["case"]) if telling else "", str(each["failures"])]
        out.print(table(["Requirement", "Limit", "Worst", "In case", "Failures", "Result"], rows))
    out.print()
    show_warnings(out, sweep["warnings"])
    show_verdict(out, sweep["name"], sweep["passed"])
