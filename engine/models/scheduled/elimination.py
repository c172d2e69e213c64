"""How to solve (I - D11 Delta) z = r: block by block, each in an order that is proved safe."""

import itertools
from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.scheduled.box import ends
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.scheduled.sparsity import components
from zedloop.engine.models.scheduled.well_posedness import halved

# An order is safe when no step can magnify rounding more than this: five bits.
GROWTH = 32.0
# Every order is ranked in a block up to this size; a larger block gets a few likely ones.
EXHAUSTIVE = 5
# The orders that are tried, and the boxes for each, before the block falls back on pivoting.
MOST_ORDERS = 12
MOST_BOXES = 20_000


@dataclass(frozen=True)
class DiagonalBlock:
    """Channels of Delta that must be solved together, in their order of elimination."""

    channels: tuple[int, ...]
    pivoting: bool = False


def elimination_plan(model: LFR) -> list[DiagonalBlock]:
    """The blocks of a well-posed LFR, each after those that it depends on."""
    _, _, _, C1, D11, D12, *_ = model.matrices
    low, high = (end - model.origin for end in ends(model.ranges))
    plan = []
    for group in components(D11):
        driven = np.count_nonzero(np.hstack([C1, D12, np.delete(D11, group, axis=1)]), axis=1) > 0
        for order in _cheapest_orders(D11, driven, group):
            if is_safe(D11[np.ix_(order, order)], driven[order], model.owner[order], low, high):
                plan.append(DiagonalBlock(tuple(order)))
                break
        else:
            plan.append(DiagonalBlock(tuple(group), pivoting=True))
    return plan


def _cheapest_orders(D: Array, driven: AnyArray, group: list[int]) -> list[list[int]]:
    def cost(order: list[int]) -> int:
        filled = np.column_stack([D[np.ix_(order, order)] != 0, driven[order]])
        total = 0
        for k in range(len(order)):
            below, right = filled[k + 1 :, k], filled[k, k + 1 :]
            total += 2 * (below.sum() + 1) * right.sum() + filled[k, k] * (2 + right.sum())
            filled[k + 1 :, k + 1 :] |= np.outer(below, right)
        return total

    if len(group) <= EXHAUSTIVE:
        orders = [list(order) for order in itertools.permutations(group)]
    else:
        orders = [group, group[::-1], [group[k] for k in _markowitz(D[np.ix_(group, group)])]]
    return sorted(orders, key=cost)[:MOST_ORDERS]


def _markowitz(D: Array) -> list[int]:
    """At each step, the pivot that touches the fewest other entries."""
    filled, left, order = (D != 0) | np.eye(len(D), dtype=bool), list(range(len(D))), []
    while left:
        rest = filled[np.ix_(left, left)]
        k = left.pop(int(np.argmin((rest.sum(axis=0) - 1) * (rest.sum(axis=1) - 1))))
        filled |= np.outer(filled[:, k], filled[k])
        order.append(k)
    return order


def is_safe(D: Array, driven: AnyArray, owner: AnyArray, low: Array, high: Array) -> bool:
    """Whether elimination in the given order is proved safe at every point of the box.

    The elimination is run in interval arithmetic, and boxes where that is not conclusive are
    halved. The margin of GROWTH dwarfs the rounding of the intervals themselves.
    """
    centres, halves = ((low + high) / 2)[None], ((high - low) / 2)[None]
    used, tried = np.unique(owner), 0
    for depth in itertools.count():
        open_ = ~_bounded(D, driven, centres[:, owner], halves[:, owner])
        if not open_.any():
            break
        centres, halves, tried = centres[open_], halves[open_], tried + len(centres)
        at_centres = _bounded(D, driven, centres[:, owner], 0 * halves[:, owner])
        if tried > MOST_BOXES or not at_centres.all():
            return False
        centres, halves = halved(centres, halves, np.full(len(centres), used[depth % len(used)]))
    return True


def _bounded(D: Array, driven: AnyArray, delta: Array, spread: Array) -> AnyArray:
    """For each box, whether two kinds of cancellation stay within GROWTH, whatever the units.

    A pivot must not be far smaller than the terms that it is the sum of. The last one is exempt,
    being the determinant's own cancellation, which no order avoids. And a row with a right-hand
    side must not swamp a later diagonal entry, or back-substitution would cancel.
    """
    n, driven = len(D), driven.copy()
    middle, radius = np.eye(n) - D * delta[:, None], np.abs(D) * spread[:, None]
    terms = 1 + np.abs(D.diagonal()) * (np.abs(delta) + spread)
    original = 1 + np.abs(D.diagonal()) * np.maximum(np.abs(delta) - spread, 0)
    good, pattern = np.ones(len(delta), dtype=bool), D != 0
    with np.errstate(all="ignore"):  # a box whose pivot holds zero has failed already
        for k in range(n - 1):
            rest = slice(k + 1, n)
            pivot, width = middle[:, k, k, None], radius[:, k, k, None]
            least = np.abs(pivot) - width
            good &= GROWTH * least[:, 0] >= terms[:, k]
            column = middle[:, rest, k] / pivot
            column_size = np.abs(column) + (radius[:, rest, k] + np.abs(column) * width) / least
            row = middle[:, None, k, rest]
            change = column[:, :, None] * row
            size = column_size[:, :, None] * (np.abs(row) + radius[:, None, k, rest])
            middle[:, rest, rest] -= change
            radius[:, rest, rest] += size - np.abs(change)
            terms[:, rest] += size.diagonal(0, 1, 2)
            if driven[k]:
                good &= (size.diagonal(0, 1, 2) <= GROWTH * original[:, rest]).all(axis=1)
                driven[rest] |= pattern[rest, k]
            pattern[rest, rest] |= np.outer(pattern[rest, k], pattern[k, rest])
    return good
