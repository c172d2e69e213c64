"""Searches for the point of the parameter box at which a function is least."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.models.scheduled.box import Point, Ranges, ends, grid, named, points_per_axis

# A step must lower the value by this fraction, or else the slope may be rounding.
FLAT = 1e-12
# How often a search asks for suspects. Each time roughly doubles the digits of a dip's depth.
LEVELS = 8
# The size of each grid of `least_on_grids`.
GRID_POINTS = 257


def least_on_grids(
    function: Callable[[Array], Array], ranges: Ranges, zooms: int = 2
) -> tuple[float, Point]:
    """The least value of a cheap function of many points at once, on ever finer grids."""
    low, high = ends(ranges)
    radius, best, where = high - low, math.inf, (low + high) / 2
    for _ in range(zooms + 1):
        points = grid(
            np.maximum(where - radius, low), np.minimum(where + radius, high), GRID_POINTS
        )
        values = function(points)
        if values.min() < best:
            best, where = float(values.min()), points[np.argmin(values)]
        if math.isinf(best):
            break
        radius = radius / max(points_per_axis(len(low), GRID_POINTS) - 1, 2)
    return best, named(ranges, where)


def worst_over_box(
    function: Callable[[Point], float],
    ranges: Ranges,
    budget: int | None = None,
    resolution: float = 2e-3,
    suspects: Callable[[float, Point], Iterable[Point]] | None = None,
) -> tuple[float, Point]:
    """The least value found, and its point. NaN counts as worst of all.

    A grid of about `budget` calls, then a compass search from its two worst valleys down to
    `resolution` of each range. It is a search: a dip narrower than the grid can be missed,
    unless `suspects`, given the worst value so far and its point, names a point within it.
    """
    low, high = ends(ranges)
    count = len(low)
    budget = budget or {0: 1, 1: 17, 2: 49, 3: 64}.get(count, 81)
    seen: dict[tuple[float, ...], float] = {}

    def point(unit: Array) -> Point:
        return named(ranges, np.clip(low * (1 - unit) + high * unit, low, high))

    def cost(unit: Array) -> float:
        key = tuple(unit.round(12))
        if key not in seen:
            value = function(point(unit))
            seen[key] = -math.inf if math.isnan(value) else value
        return seen[key]

    units = grid(np.zeros(count), np.ones(count), budget)
    costs = np.array([cost(unit) for unit in units])
    spacing = 1 / (points_per_axis(count, budget) - 1)
    near = np.abs(units[:, None] - units).max(axis=2, initial=0.0) < 1.01 * spacing
    valleys = [i for i in np.argsort(costs, kind="stable") if costs[i] <= costs[near[i]].min()]
    found = [_descend(cost, units[i], spacing / 2, resolution) for i in valleys[:2]]
    where = min(found, key=cost)
    for _ in range(LEVELS):
        points = suspects(cost(where), point(where)) if suspects else ()
        trials = [(np.array(list(each.values())) - low) / (high - low) for each in points]
        worse = min([where, *trials], key=cost)
        if cost(worse) >= cost(where):
            break
        where = _descend(cost, worse, spacing / 2, resolution)
    return cost(where), point(where)


def _descend(cost: Callable[[Array], float], where: Array, step: float, finest: float) -> Array:
    while step >= finest and math.isfinite(cost(where)):
        start = where
        for axis in np.eye(len(where)):
            for trial in (np.clip(where + move * axis, 0, 1) for move in (step, -step)):
                if cost(trial) < cost(where) - FLAT * abs(cost(where)):
                    where = trial
                    break
        if where is start:
            step /= 2
    return where
