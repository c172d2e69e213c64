"""The longest sample time at which a method passes."""

import math
from collections.abc import Callable
from dataclasses import replace

from zedloop.engine.analysis.response import settles
from zedloop.engine.blocks import MethodChoice
from zedloop.engine.discretize.methods import discretize
from zedloop.engine.errors import DesignError
from zedloop.verify.problem import QUICK, Problem
from zedloop.verify.requirements import COSTS
from zedloop.verify.selection.attempts import Checker, attempt

# The search steps by this factor, which is small enough to find a method that passes only in a
# window of periods, and gives up after this many steps.
STRIDE, STRIDES = 1.25, 40
# It then bisects until the periods that pass and fail are within this factor.
RESOLUTION = 1.005


def too_slow(problem: Problem, method: MethodChoice, run: Checker) -> float:
    """A period at which few designs could pass: the one that puts Nyquist at the crossover."""
    result = attempt(problem, method, run).result
    margins = result and result.stability.margins
    if margins and margins.crossover:
        return math.pi / margins.crossover
    return 16 * problem.loop.sample_time


def slowest_period(
    problem_at: Callable[[float], Problem], method: MethodChoice, start: float, run: Checker
) -> float | None:
    """The longest period, to three digits, at which the method passes a whole check.

    `problem_at` gives the design at another sample time. The search begins at `start`.
    """
    found = _longest(lambda h: _is_promising(problem_at(h).with_method(method), run), start)
    if found is None:
        return None
    # The search skips the costlier checks, so its answer must now pass them all.
    periods = (three_digits(found / STRIDE**k) for k in range(4))
    return next((h for h in periods if attempt(problem_at(h), method, run).passed), None)


def _is_promising(problem: Problem, run: Checker) -> bool:
    """Whether the loop is stable, and meets its margins and its tracking limits."""
    requirements = replace(problem.requirements.without(COSTS), switching=False)
    try:
        loop = discretize(problem.loop, problem.load)
        # Most periods fail by instability, which shows before any code is generated.
        if loop.plant is not None and not loop.ranges and not settles(loop.linearize()):
            return False
        result = run(replace(problem, loop=loop, requirements=requirements), QUICK)
    except DesignError:
        return False
    return result.stable is not False and all(each.passed for each in result.requirements)


def three_digits(h: float) -> float:
    """Rounded down to three significant digits."""
    last_digit = 10.0 ** (math.floor(math.log10(h)) - 2)
    return float(f"{h:.3g}") if float(f"{h:.3g}") <= h else float(f"{h - last_digit / 2:.3g}")


def _longest(passes: Callable[[float], bool], start: float) -> float | None:
    """Steps down from `start` to the first period that passes, or up to the last, and bisects."""
    factor = STRIDE if passes(start) else 1 / STRIDE
    before = start
    for _ in range(STRIDES):
        h = three_digits(before * factor)
        if passes(h) == (factor < 1):
            break
        before = h
    else:
        return before if factor > 1 else None
    good, bad = sorted((before, h))
    while bad > RESOLUTION * good and good < (middle := three_digits(math.sqrt(good * bad))):
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good
