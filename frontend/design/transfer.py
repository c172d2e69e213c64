"""The expressions of a `tf`, turned into a model."""

import cmath
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from zedloop.design import entries
from zedloop.design.grids import SMALLER, check_grid, check_orders
from zedloop.engine.errors import DesignError
from zedloop.engine.models import frequency_model
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.modes import minimal
from zedloop.engine.models.quasi_polynomials import Fraction, S, as_fraction, exp
from zedloop.engine.models.state_space import StateSpace, parallel
from zedloop.engine.models.zpk import from_entries, from_polynomials, from_zpk, roots_in_z
from zedloop.formats import limits
from zedloop.formats.expression import Expression, parse
from zedloop.formats.limits import at_most, check_states
from zedloop.formats.pasted import is_pasted, pasted_rows

# A state space that misses its expression by more than the first is built another way. The second
# is what float32 code may miss it by, and is refused.
FAITHFUL, TOLERABLE = 1e-10, 1e-5
_S = S.numerator[0].terms


def expressions(value: object) -> list[list[Expression]]:
    given = entries.listed(value)
    if isinstance(given, str) and is_pasted(given):
        given = pasted_rows(given, products=True)
    rows = given if isinstance(given, list) else [given]
    rows = rows if rows and all(isinstance(row, list) for row in rows) else [rows]
    check_grid(rows)
    return [
        [parse(e if isinstance(e, str) else repr(entries.scalar(e, {}))) for e in row]
        for row in rows
    ]


class _Budget:
    """Refuses an operation on fractions before it expands beyond the limits."""

    def __init__(self) -> None:
        self.products = 0

    def __call__(self, operation: str, left: Any, right: Any) -> None:
        if not (isinstance(left, Fraction) or isinstance(right, Fraction)):
            return
        a, b = as_fraction(left), as_fraction(right)
        check_states(max(_order(a), _order(b)))
        if operation == "^":
            check_states(int(_order(a) * min(abs(b.gain), limits.HIGHEST_POWER)))
        if operation not in "+-":
            return
        below = Counter(a.denominator) | Counter(b.denominator)
        for part in (a, b):
            factors = Counter(part.numerator) + (below - Counter(part.denominator))
            # A power of a sum of n terms has as many terms as there are multisets of them.
            terms = math.prod(math.comb(k + len(f.terms) - 1, k) for f, k in factors.items())
            at_most(min(terms, 10**9), limits.MOST_DELAYS, "delayed terms in a sum", "Use fewer.")
            self.products += terms * sum(k for f, k in factors.items() if f.terms != _S)
            self.products += terms + factors.total() // 4
        at_most(self.products, limits.MOST_EXPANSION, "or more products in its sums", SMALLER)


def _order(fraction: Fraction) -> int:
    sides = (fraction.numerator, fraction.denominator)
    return max(sum(max(factor.degree, 1) for factor in side) for side in sides)


def fractions(
    rows: list[list[Expression]], constants: Mapping[str, float], variable: str
) -> list[list[Fraction]]:
    names, budget = {**constants, variable: S}, _Budget()
    delay = exp if variable == "s" else None
    found = [[as_fraction(e.evaluate(names, delay, budget)) for e in row] for row in rows]
    check_orders([_order(each) for row in found for each in row])
    return found


def from_expressions(
    rows: list[list[Expression]], constants: Mapping[str, float], period: float | None
) -> StateSpace | FrequencyModel:
    found = fractions(rows, constants, "z" if period else "s")
    flat = [each for row in found for each in row if each.gain]
    delays = [each.delay for each in flat] or [0.0]
    inner = any(f.longest_delay for each in flat for f in each.numerator + each.denominator)
    if inner or not math.isclose(min(delays), max(delays), rel_tol=1e-11):
        return frequency_model.from_fractions(found)
    models = [
        [replace(_entry(*each, constants, period), delay=0.0) for each in zip(*row, strict=True)]
        for row in zip(rows, found, strict=True)
    ]
    return replace(from_entries(models), delay=min(delays))


def _realised(fraction: Fraction, period: float | None) -> StateSpace:
    model = _in_z(fraction, period) if period else frequency_model.rational_form(fraction)
    assert model is not None
    return model


def _entry(
    expression: Expression,
    fraction: Fraction,
    constants: Mapping[str, float],
    period: float | None,
) -> StateSpace:
    """Many fractions add up to a numerator whose roots lose digits. Then they stay apart."""
    model = _realised(fraction, period)
    if (error := _error(model, expression, constants)) <= FAITHFUL:
        return model
    terms = fractions([expression.terms()], constants, "z" if period else "s")[0]
    if len(terms) > 1 and all(t.relative_degree >= 0 and t.delay == model.delay for t in terms):
        apart = minimal(parallel(*(_realised(term, period) for term in terms)))
        if (better := _error(apart, expression, constants)) < error:
            model, error = apart, better
    if error > TOLERABLE:
        raise DesignError(
            "multiplied out, the expression loses too many digits",
            "Write it as a plain sum or product of small fractions, or give A, B, C and D.",
        )
    return model


def _error(model: StateSpace, expression: Expression, constants: Mapping[str, float]) -> float:
    """Against the expression as it is written, near each pole, relative to the peak."""
    speeds = (
        np.unique(np.abs(np.linalg.eigvals(model.delta_A))) if model.states >= 6 else np.zeros(0)
    )
    s = (0.02 + 1j) * speeds[speeds > 0][:: 1 + len(speeds) // 30]
    name, points = ("z", np.exp(s)) if model.sample_time else ("s", s)
    try:
        wanted = [expression.evaluate({**constants, name: complex(x)}, cmath.exp) for x in points]
    except DesignError:
        return 0.0  # as written it overflows, so there is nothing to compare with
    if not any(wanted):
        return 0.0
    bare = Response(replace(model, delay=0.0)).at(np.expm1(s) if model.sample_time else s)[:, 0, 0]
    return float(np.abs(bare * np.exp(-model.delay * s) - wanted).max() / np.abs(wanted).max())


def _in_z(fraction: Fraction, period: float) -> StateSpace:
    above, below = (
        [np.array(factor.terms[0][1][::-1]) for factor in side]
        for side in (fraction.numerator, fraction.denominator)
    )
    zeros, poles = ([r for c in side for r in roots_in_z(c)] for side in (above, below))
    if len(zeros) <= len(poles) and not np.any(poles):  # a filter's taps are its best form
        taps = reduce(np.convolve, above, np.array([fraction.gain]))
        return from_polynomials(taps, np.eye(1, len(poles) + 1)[0], period)
    return from_zpk(zeros, poles, fraction.gain, period)


def check_scheduled_sum(operation: str, left: Any, right: Any) -> None:
    """Exact arithmetic doubles its work with each scheduled factor that a sum multiplies out."""
    powers = Counter[Any]()
    for side in (left, right) if operation in ("+", "-") else ():
        for product, _ in getattr(side, "terms", ()):
            mixed = {f: abs(k) for f, k in product if {"s"} < getattr(f, "symbols", set())}
            powers |= Counter(mixed)
    at_most(powers.total(), limits.MOST_SCHEDULED_FACTORS, "scheduled factors in a sum", SMALLER)
