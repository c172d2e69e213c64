"""The method `auto`: the cheapest candidate that meets the requirements, or else the nearest."""

import math
from dataclasses import replace
from typing import Any

from zedloop.building import Built
from zedloop.candidates import Attempt, Candidate, attempt, candidates
from zedloop.design.loop import Problem
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.progress import Progress
from zedloop.reports.figures import figure
from zedloop.verify import verdict as judge

REDUCED_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
# A controller that does next to nothing meets any margin and never overshoots. So a lower order
# than was asked for must also stay this near the analog response, as a share of the largest
# tracking error or, in a filter, of the largest output.
FAITHFUL = 0.25


def choose(problem: Problem, order: int | None, progress: Progress) -> tuple[Built, dict[str, Any]]:
    judge.check_requirements(problem)
    full, attempts = candidates(problem), list[Attempt]()
    reduced = _reduced(problem, full, order)
    for i, candidate in enumerate([*full, *reduced]):
        progress("Choosing a method", i / (len(full) + len(reduced)))
        # Each state takes two products and a sum at the least.
        cheapest = min((_cost(each) for each in attempts if each.passed), default=math.inf)
        if i >= len(full) and 3 * candidate[1]["order"] >= cheapest:
            break
        tried = attempt(problem, candidate)
        fits = tried.evidence is not None and (order is None or _order(tried) <= order)
        if fits and (i < len(full) or _is_faithful(tried, problem)):
            attempts.append(tried)
    progress("Choosing a method", 1.0)
    if not attempts:
        raise DesignError(
            "no method gives a controller" + f" of order {order} or less" * (order is not None),
            "`zedloop compare` says why each is refused.",
            "discretize.method",
        )
    best = min(attempts, key=_rank)
    assert best.evidence is not None
    built, choice = best.evidence.built, _explained(best, attempts)
    notes = (*built.discretized.warnings, *[choice["reason"]] * (not best.passed))
    return replace(built, discretized=replace(built.discretized, warnings=notes)), choice


def _reduced(problem: Problem, full: list[Candidate], order: int | None) -> list[Candidate]:
    if problem.analog is None or isinstance(problem.analog, LFR):
        return []
    top = problem.analog.states if order is None else min(order, problem.analog.states)
    fitting = [method for method, _ in full if method in ("closed-loop", "loewner")]
    return [(method, {"order": n}) for n in REDUCED_ORDERS if n < top for method in fitting]


def _is_faithful(tried: Attempt, problem: Problem) -> bool:
    scale = tried.worst("peak_effort" if problem.plant is None else "peak_error")
    return (tried.worst("analog_distance") or 0.0) <= FAITHFUL * (scale or 0.0)


def _order(tried: Attempt) -> int:
    assert tried.evidence is not None
    model = tried.evidence.built.discretized.model
    return model.states if isinstance(model, LFR) else model.order


def _cost(tried: Attempt) -> int:
    assert tried.evidence is not None
    return tried.evidence.built.generated.operations.total


def _rank(tried: Attempt) -> tuple[bool, bool, float, int, float]:
    """Ties in cost go to the one nearest the analog response."""
    unstable = any(miss.name in ("stable", "runs") for miss in tried.misses)
    distance = float(f"{tried.worst('analog_distance') or 0.0:.3g}")
    return not tried.passed, unstable, round(tried.shortfall, 3), _cost(tried), distance


def _explained(best: Attempt, attempts: list[Attempt]) -> dict[str, Any]:
    passing = sum(each.passed for each in attempts)
    if best.passed:
        reason = (
            f"Of {len(attempts)} candidates {passing} passed, and none of those takes fewer "
            f"operations than {best.method}, with {_cost(best)}."
        )
    else:
        misses = [
            f"{m.name} ({figure(m.name, m.value)} against {figure(m.name, m.limit)})"
            if m.limit
            else m.name
            for m in best.misses
        ]
        reason = (
            f"None of {len(attempts)} candidates passed. The nearest is {best.method}, which "
            f"misses {', '.join(misses)}."
        )
    keys = [f'method = "{best.method}"', *(f"{k} = {v}" for k, v in best.options.items())]
    return {
        "method": best.method,
        "options": best.options,
        "reason": reason,
        "pin": f"To pin it, put {' and '.join(keys)} under [discretize].",
        "candidates": [
            {"method": a.method, "options": a.options, "operations": _cost(a), "passed": a.passed}
            for a in attempts
        ],
    }
