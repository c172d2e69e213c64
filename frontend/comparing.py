"""Every method side by side: at the design's sample time, at others, and at its slowest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from zedloop.analysis import values
from zedloop.candidates import Attempt, Candidate, attempt, candidates, looks_good
from zedloop.design.design import Design, Location, opened
from zedloop.design.loop import Problem, resolve
from zedloop.design.schema import period
from zedloop.engine.analysis.margins import exact_delay_margin
from zedloop.engine.discretize.scheduled import compare as scheduled
from zedloop.engine.discretize.scheduled.methods import METHODS
from zedloop.engine.discretize.scheduled.simulate import freeze_sampled
from zedloop.engine.errors import about
from zedloop.engine.models.scheduled.box import worst_over_box
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.progress import Progress, quiet
from zedloop.formats.output import write_files
from zedloop.reports.pictures import picture_kind
from zedloop.reports.report import FORMAT, Report, Result
from zedloop.verify import verdict as judge

# The search for the slowest period steps down by this factor, so that a method which passes only
# in a window is still found; gives up after so many steps; and ends within this factor.
STRIDE, STRIDES, RESOLUTION = 1.25, 40, 1.005


class Comparison(Result):
    """What `compare` found. Printing it gives the terminal's tables."""

    def __str__(self) -> str:
        from zedloop.reports.comparison import show_comparison
        from zedloop.reports.terminal import as_text

        return as_text(show_comparison, self)

    __repr__ = __str__


def compare(
    design: Design | Location,
    sample_times: Sequence[float | str] = (),
    *,
    slowest: bool = False,
    plot: Location | None = None,
    force: bool = False,
    progress: Progress = quiet,
) -> Comparison:
    """Check the design with every method that applies, at its own sample time or at those given.

    `slowest` also finds each method's longest period that passes. `plot` names a picture of
    margin and tracking against the period.
    """
    with opened(design) as problem:
        judge.check_requirements(problem)
        with about("--sample-times"):
            periods = sorted({period(each) for each in sample_times})
        if plot is not None:
            from zedloop.reports import comparison

            kind = picture_kind(Path(plot))
            periods = periods or [
                float(f"{problem.sample_time * 2.0**k:.3g}") for k in range(-2, 4)
            ]
        methods, rows = candidates(problem), []
        longest = _all_slowest(problem, methods, progress) if slowest else None
        if plot is not None and not sample_times:  # reach past the best that was found
            best = max((row["sample_time"] or 0.0 for row in longest or ()), default=0.0)
            periods += [best, _three_digits(STRIDE * best)] if best > periods[-1] else []
        for i, h in enumerate(periods or [problem.sample_time]):
            here = _at(problem, h)
            for j, candidate in enumerate(methods):
                progress("Comparing", (i + j / len(methods)) / max(len(periods), 1))
                rows.append(_row(here, attempt(here, candidate)))
        progress("Comparing", 1.0)
    limits = {name: getattr(problem.spec.require, name) for name in ("delay_margin", "overshoot")}
    data = {"format": FORMAT, "name": problem.spec.name, "passed": None, "limits": limits}
    result = Comparison({**data, "methods": rows, "slowest": longest})
    if plot is not None:
        write_files({Path(plot): comparison.picture(result, kind)}, force)
    return result


def _at(problem: Problem, h: float) -> Problem:
    if h == problem.sample_time:
        return problem
    return resolve(problem.spec.model_copy(update={"sample_time": h}), problem.context.folder)


def _row(problem: Problem, tried: Attempt) -> dict[str, Any]:
    row: dict[str, Any] = {"method": tried.method, "options": tried.options}
    row["sample_time"] = problem.sample_time
    row |= dict.fromkeys(
        ("order", "error", "stability_index", "delay_margin", "operations", "passed")
    )
    row |= {name: tried.worst(name) for name in ("overshoot", "rms_error", "analog_distance")}
    row |= {"misses": [miss.name for miss in tried.misses], "refusal": tried.refusal or None}
    if tried.evidence is not None:
        report = Report(tried.evidence)
        row |= {name: report["discretization"][name] for name in ("error", "stability_index")}
        row |= {"order": report["controller"]["order"], "operations": report["code"]["operations"]}
        row |= {"delay_margin": report["delay_margin"]["exact"], "passed": report.passed}
        if report["stable"] is False:
            row |= dict.fromkeys(("overshoot", "rms_error", "analog_distance"))
    if isinstance(controller := problem.controller, LFR):
        degree = tried.options.get("degree")
        alone = asdict(
            scheduled.compare(controller, problem.sample_time, [(tried.method, degree)])[0]
        )
        row["open_loop"] = {
            "convergence_order": alone["order"],
            **{name: alone[name]["period"] for name in ("stability_bound", "performance_bound")},
            **{
                name: alone[name]
                for name in ("delta_size", "local_error", "global_error", "output_error")
            },
        }
        if METHODS[tried.method].analysis_only and not alone["refusal"]:
            row |= {
                "order": alone["states"],
                "delay_margin": _frozen_margin(problem, controller, tried.method),
            }
    return row


def _frozen_margin(problem: Problem, controller: LFR, method: str) -> float | None:
    """The least delay margin over frozen points, for a method that has no code."""
    if problem.plant is None:
        return None

    def margin(point: dict[str, float]) -> float:
        rig = problem.rig(freeze_sampled(controller, method, problem.sample_time, point))
        return exact_delay_margin(*rig.frozen(values(point)).loop()).common

    return worst_over_box(margin, controller.ranges)[0]


def _all_slowest(
    problem: Problem, methods: list[Candidate], progress: Progress
) -> list[dict[str, Any]]:
    methods = [
        each for each in methods if not getattr(METHODS.get(each[0]), "analysis_only", False)
    ]
    start, rows = _too_slow(problem), []
    for i, candidate in enumerate(methods):
        progress("Finding the slowest periods", i / len(methods))

        def promising(h: float, candidate: Candidate = candidate) -> bool:
            return looks_good(_at(problem, h), candidate)

        found = _longest(promising, start)
        # The search skips the dearer checks, so its answer must now pass them all.
        for h in [] if found is None else (_three_digits(found / STRIDE**k) for k in range(4)):
            found = h if attempt(_at(problem, h), candidate).passed else None
            if found is not None:
                break
        rows.append({"method": candidate[0], "options": candidate[1], "sample_time": found})
    progress("Finding the slowest periods", 1.0)
    return rows


def _too_slow(problem: Problem) -> float:
    """A period at which few designs could pass: Nyquist at the loop's crossover."""
    tried = attempt(problem, candidates(problem)[0]).evidence
    margins = tried.analysis.stability.margins if tried else None
    return np.pi / margins.crossover if margins and margins.crossover else 16 * problem.sample_time


def _three_digits(h: float) -> float:
    return float(f"{h:.3g}") if float(f"{h:.3g}") <= h else float(f"{h - _last_digit(h) / 2:.3g}")


def _last_digit(h: float) -> float:
    return float(10.0 ** (math.floor(math.log10(h)) - 2))


def _longest(passes: Callable[[float], bool], start: float) -> float | None:
    """Down from `start` to the first period that passes, or up to the last; then bisection."""
    factor = STRIDE if passes(start) else 1 / STRIDE
    before = start
    for _ in range(STRIDES):
        h = _three_digits(before * factor)
        if passes(h) == (factor < 1):
            break
        before = h
    else:
        return before if factor > 1 else None
    good, bad = sorted((before, h))
    while bad > RESOLUTION * good and good < (middle := _three_digits(math.sqrt(good * bad))):
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good
