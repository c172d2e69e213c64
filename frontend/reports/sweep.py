"""The report of `sweep`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from rich.console import Console

from zedloop.engine.text import duration_text
from zedloop.reports.base import BaseReport, finding_table
from zedloop.reports.summary import finding_rows
from zedloop.reports.terminal import show_summary, show_verdict, show_warnings, table
from zedloop.verify.problem import Problem
from zedloop.verify.requirements import COSTS
from zedloop.verify.sweep.job import CaseSummary
from zedloop.verify.sweep.plan import CONFIDENCE, SweepPlan, rate_interval
from zedloop.verify.sweep.tally import Tally

TIMES = ("delay", "jitter")


class Sweep(BaseReport):
    """What `sweep` found. Printing it gives the terminal's tables."""

    def __init__(self, problem: Problem, plan: SweepPlan, tally: Tally, replay: str) -> None:
        counts = {
            kind: {"passed": tally.counts[kind, True], "failed": tally.counts[kind, False]}
            for kind in ("nominal", "corner", "random")
        }
        passed, drawn, rate = counts["random"]["passed"], sum(counts["random"].values()), None
        # A single case was picked to be replayed, and so is no random sample.
        if drawn and tally.counts.total() > 1:
            low, high = rate_interval(passed, drawn)
            rate = {"value": passed / drawn, "low": low, "high": high, "confidence": CONFIDENCE}
        listed = sorted(tally.listed, key=lambda each: each.case.number)
        super().__init__(
            {
                "name": problem.name,
                "passed": not tally.failed,
                "seed": plan.seed,
                "spreads": {name: asdict(spread) for name, spread in plan.spreads.items()},
                "counts": counts,
                "pass_rate": rate,
                "requirements": [
                    {**finding_table(t.finding), "case": t.case, "failures": tally.failures[name]}
                    for name, t in tally.tightest.items()
                ],
                "worst": {**_row(tally.worst), "replay": replay},
                "failed": tally.failed,
                "cases": [_row(each) for each in listed],
                "warnings": list(_warnings(problem, plan, tally)),
            }
        )

    def _show(self, out: Console) -> None:
        show_summary(out, _summary(self))
        out.print()
        findings = self["requirements"]
        rows = finding_rows({"requirements": findings, "checks": []})
        if len(self["cases"]) == 1:
            out.print(table(["Requirement", "Limit", "Value", "Result"], rows))
        else:
            for row, each in zip(rows, findings, strict=True):
                has_a_case = each["limit"] is not None or each["failures"]
                row[3:3] = [str(each["case"]) if has_a_case else "", str(each["failures"])]
            out.print(
                table(["Requirement", "Limit", "Worst", "In case", "Failures", "Result"], rows)
            )
        out.print()
        show_warnings(out, self["warnings"])
        show_verdict(out, self["name"], self["passed"])


def _row(summary: CaseSummary) -> dict[str, Any]:
    return {
        "case": summary.case.number,
        "kind": summary.case.kind,
        "values": summary.case.values,
        "passed": summary.passed,
        "stable": summary.findings[0].passed,
        "requirements": [finding_table(finding) for finding in summary.findings],
        "scenarios": summary.scenarios,
    }


def _warnings(problem: Problem, plan: SweepPlan, tally: Tally) -> Iterator[str]:
    for finding in (each.finding for each in tally.tightest.values() if not each.finding.passed):
        # The reasons of these two advise changing the design, when it may be only one case's fault.
        if finding.reason and finding.name not in ("stable", "switching"):
            yield finding.reason
    if plan.is_default:
        yield "The design names nothing to vary, so these spreads are guesses. Add [sweep]."
    yield from problem.loop.plant.warnings if problem.loop.plant else ()
    if costs := [name for name in COSTS if name in problem.requirements.limits]:
        yield f"Not judged here, as no case changes them: {', '.join(costs)}. Run `zedloop check`."
    if problem.loop.ranges:
        yield "Stability and margins are those of frozen parameters."


def _value(name: str, value: float) -> str:
    return duration_text(value) if name in TIMES else f"{value:.4g}"


def case_text(case: Mapping[str, Any]) -> str:
    values = ", ".join(f"{name} = {_value(name, value)}" for name, value in case["values"].items())
    return f"{case['case']} ({case['kind']}): {values}"


def rate_text(rate: Mapping[str, float]) -> str:
    """Rounded down, so that one failure among many never reads as 100%."""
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
    for kind, label in (("corner", "Corners"), ("random", "Monte Carlo")):
        if total := sum(sweep["counts"][kind].values()):
            yield label, f"{sweep['counts'][kind]['passed']} of {total} pass"
    if sweep["pass_rate"]:
        yield "Pass rate", rate_text(sweep["pass_rate"])
    yield "Worst case", case_text(sweep["worst"])
    yield "Replay", sweep["worst"]["replay"]
