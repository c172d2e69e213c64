"""Models given entry by entry: a row for each output, with an entry for each input."""

from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.models import frequency_model
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.modes import minimal
from zedloop.engine.models.quasi_polynomials import Fraction, S, exp
from zedloop.engine.models.state_space import Array, StateSpace, absorb_delay, entry
from zedloop.engine.models.zpk import delta_zpk, from_entries
from zedloop.formats import limits
from zedloop.formats.limits import at_most, check_states

SMALLER = "Give the model as A, B, C and D."


def check_grid(rows: list[list[Any]]) -> None:
    if not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        raise DesignError("the rows differ in length", "Give every row an entry for each input.")
    limits.check_channels(len(rows), len(rows[0]))
    at_most(len(rows) * len(rows[0]), limits.MOST_ENTRIES, "transfer functions", SMALLER)


def check_orders(orders: list[int]) -> None:
    check_states(max(orders))
    at_most(sum(orders), limits.MOST_ENTRY_STATES, "states in the entries together", SMALLER)


def depth(value: Any) -> int:
    return 1 + max(map(depth, value), default=0) if isinstance(value, list) else 0


def is_column(value: Any) -> bool:
    return depth(value) == 2 and all(isinstance(row, list) and len(row) == 1 for row in value)


def vector_grid(value: Any) -> list[list[list[Any]]]:
    """Rows of vectors, from that or from one vector, which may be a matrix of one row or column."""
    if depth(value) < 2:
        return [[value if isinstance(value, list) else [value]]]
    if not all(isinstance(row, list) for row in value):
        raise DesignError("it mixes numbers and lists", "Give one list, or rows of lists.")
    if depth(value) == 2:
        if is_column(value):
            return [[[row[0] for row in value]]]
        return [[row] for row in value]  # a row for each output, as ss2tf gives them
    check_grid(value)
    return [[each if isinstance(each, list) else [each] for each in row] for row in value]


def paired(above: list[list[Any]], below: list[list[Any]], names: str) -> list[list[Any]]:
    """Each entry with its own denominator, or with the one that all share."""
    check_grid(above)
    if len(below) == len(below[0]) == 1:
        below = [below[0] * len(above[0])] * len(above)
    if (len(above), len(above[0])) != (len(below), len(below[0])):
        raise DesignError(
            f"{names} are {len(above)} by {len(above[0])} and {len(below)} by {len(below[0])}",
            "Give both a row for each output, with an entry for each input.",
        )
    return [list(zip(*rows, strict=True)) for rows in zip(above, below, strict=True)]


def with_delays(model: StateSpace, delays: Array) -> StateSpace | FrequencyModel:
    """The model with a delay of its own, in seconds, from each input to each output."""
    grid = [[entry(model, i, j) for j in range(model.inputs)] for i in range(model.outputs)]
    check_grid(grid)
    at_most(model.states * delays.size, 4 * limits.MOST_ENTRY_STATES, "states to sort", "Use tf.")
    grid = [[minimal(each) for each in row] for row in grid]
    if (period := model.sample_time) is None:
        return frequency_model.from_fractions(
            [
                [_fraction(g) * exp(-float(delay) * S) for g, delay in zip(*pair, strict=True)]
                for pair in zip(grid, delays, strict=True)
            ]
        )
    extra = (delays - delays.min()) / period
    if not np.allclose(extra, np.rint(extra), rtol=0, atol=1e-6):
        raise DesignError("a discrete model's delay is no whole number of samples", "Round it.")
    check_orders(
        [g.states + round(extra[i, j]) for i, r in enumerate(grid) for j, g in enumerate(r)]
    )
    late = [
        [absorb_delay(replace(g, delay=period * extra[i, j])) for j, g in enumerate(row)]
        for i, row in enumerate(grid)
    ]
    return replace(from_entries(late), delay=float(delays.min()))


def _fraction(model: StateSpace) -> Fraction:
    def product(roots: np.ndarray) -> Fraction:
        real = np.abs(roots.imag) <= 1e-12 * np.abs(roots)
        factors = [S - float(r.real) for r in roots[real]] + [
            S * S - 2 * float(r.real) * S + float(abs(r)) ** 2 for r in roots[~real] if r.imag > 0
        ]
        return reduce(mul, factors, Fraction(1.0))

    zeros, poles, gain = delta_zpk(model)
    # Rounding leaves an integrator's pole a hair to either side of 0.
    poles = np.where(np.abs(poles) <= 1e-12 * np.abs(poles).max(initial=0.0), 0, poles)
    return product(zeros) / product(poles) * gain
