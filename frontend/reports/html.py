"""The HTML report: one file, with no script and nothing to fetch."""

from collections.abc import Sequence
from typing import Any

from zedloop.analysis import values
from zedloop.codegen.render import render
from zedloop.engine.models.scheduled.box import describe
from zedloop.reports import plots
from zedloop.reports.entries import Entry, visible
from zedloop.reports.figures import figure, summary
from zedloop.reports.report import Report
from zedloop.verify.verdict import COSTS, TRACKING


def page(entries: Sequence[Entry]) -> str:
    details = [None if entry.report is None else _details(entry.report) for entry in entries]
    worst = max(entries, key=lambda entry: entry.status)
    designs = list(zip(entries, details, strict=True))
    return render("reports/report.html", designs=designs, worst=worst, visible=visible)


def _details(report: Report) -> dict[str, Any]:
    evidence = report._evidence
    built, point = evidence.built, evidence.analysis.stability.point
    frozen, require = built.rig.frozen(values(point)), built.problem.spec.require
    scenarios = [
        {
            "name": outcome.name,
            "figures": [
                (name.replace("_", " "), figure(name, getattr(outcome, name)))
                for name in TRACKING
                if getattr(outcome, name) is not None
            ],
            "charts": outcome.traces
            and list(plots.scenario_charts(built.rig, outcome.traces, report["stable"] is False)),
        }
        for outcome in (evidence.trial.outcomes if evidence.trial else ())
    ]
    delay = None
    if frozen.plant is not None:
        delay = plots.delay_chart(frozen, report["delay_margin"], require.delay_margin)
    sizes = {"flash": built.chip.flash, "ram": built.chip.ram}
    costs = [
        [name, *(figure(name, x) for x in (used, getattr(require, name), sizes.get(name)))]
        for name in COSTS
        if (used := report["target"][name]) is not None
    ]
    return {
        "summary": list(summary(report)),
        "scenarios": scenarios,
        "frozen": describe(point) if point else "",
        "bode": list(plots.bode_charts(frozen)),
        "poles": list(plots.pole_charts(frozen)),
        "delay": delay,
        "costs": costs,
        "files": built.generated.source.files,
    }
