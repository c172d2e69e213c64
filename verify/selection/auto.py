"""The method `auto`: the cheapest candidate that meets the requirements, or else the nearest."""

import math

from zedloop.cosim.metrics import worst
from zedloop.engine.blocks import MethodChoice
from zedloop.engine.discretize.methods import METHODS
from zedloop.engine.errors import DesignError
from zedloop.engine.loop import Loop
from zedloop.engine.models.scheduled.lfr import Model
from zedloop.engine.progress import Progress
from zedloop.verify.problem import Problem
from zedloop.verify.requirements import metric_text
from zedloop.verify.result import AutoChoice, Candidate, Result
from zedloop.verify.selection.compare import Checker, attempt, methods_for

REDUCED_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
# A controller that does next to nothing meets any margin and never overshoots. So a reduced one
# must also stay near the analog response: within this fraction of the largest tracking error or,
# in a filter, of the largest output.
LARGEST_DISTANCE = 0.25


def choose(problem: Problem, run: Checker, progress: Progress) -> tuple[Loop, AutoChoice]:
    """The loop as discretised by the best method, and how that was chosen."""
    problem.check_requirements()
    order = problem.loop.diagram.block.method.options.get("order")
    full, results = methods_for(problem), list[Result]()
    methods = [*full, *_reduced(problem.loop.diagram.analog, full, order)]
    for i, method in enumerate(methods):
        progress("Choosing a method", i / len(methods))
        is_reduced = i >= len(full)
        cheapest = min((_cost(each) for each in results if each.passed), default=math.inf)
        # Each state takes at least two products and a sum, so no higher order can be cheaper.
        if is_reduced and 3 * method.options["order"] >= cheapest:
            break
        result = attempt(problem, method, run).result
        if result is None or (order is not None and result.loop.diagram.model.order > order):
            continue
        if not is_reduced or _is_near_the_analog_loop(result):
            results.append(result)
    progress("Choosing a method", 1.0)
    if not results:
        within = "" if order is None else f" of order {order} or less"
        remedy = "`zedloop compare` says why each is refused."
        raise DesignError(f"no method gives a controller{within}", remedy, "discretize.method")
    best = min(results, key=_rank)
    tried = [Candidate(_method(each), _cost(each), bool(each.passed)) for each in results]
    return best.loop, AutoChoice(_method(best), _reason(best, tried), tried)


def _reduced(
    analog: Model | None, full: list[MethodChoice], order: int | None
) -> list[MethodChoice]:
    """The methods that can reduce the order, each at every lower order."""
    if analog is None:
        return []
    top = analog.states if order is None else min(order, analog.states)
    names = [method.name for method in full if "order" in METHODS[method.name].options]
    return [MethodChoice(name, {"order": n}) for n in REDUCED_ORDERS if n < top for name in names]


def _is_near_the_analog_loop(result: Result) -> bool:
    scale = worst(result.outcomes, "peak_effort" if result.loop.plant is None else "peak_error")
    return (worst(result.outcomes, "analog_distance") or 0.0) <= LARGEST_DISTANCE * (scale or 0.0)


def _method(result: Result) -> MethodChoice:
    return result.loop.diagram.block.method


def _cost(result: Result) -> int:
    assert result.code.operations is not None
    return result.code.operations.total


def _rank(result: Result) -> tuple[bool, bool, float, int, float]:
    """Less is better. Ties in cost go to the one nearest the analog response."""
    unstable = any(miss.name in ("stable", "runs") for miss in result.misses)
    # The largest factor by which a limit is missed. A failure with no size counts as infinite.
    sizes = [(miss.limit or 0.0, miss.value or 0.0) for miss in result.misses]
    shortfall = max((max(a / b, b / a) if a and b else math.inf for a, b in sizes), default=1.0)
    distance = float(f"{worst(result.outcomes, 'analog_distance') or 0.0:.3g}")
    return not result.passed, unstable, round(shortfall, 3), _cost(result), distance


def _reason(best: Result, tried: list[Candidate]) -> str:
    name = _method(best).name
    if best.passed:
        return (
            f"Of {len(tried)} candidates {sum(each.passed for each in tried)} passed, and none of "
            f"those takes fewer operations than {name}, with {_cost(best)}."
        )
    misses = [
        f"{m.name} ({metric_text(m.name, m.value)} against {metric_text(m.name, m.limit)})"
        if m.limit
        else m.name
        for m in best.misses
    ]
    return (
        f"None of {len(tried)} candidates passed. The nearest is {name}, which misses "
        f"{', '.join(misses)}."
    )
