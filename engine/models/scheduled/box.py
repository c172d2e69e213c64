"""The box of parameter ranges, and grids over it."""

import itertools
from collections.abc import Mapping

import numpy as np

from zedloop.engine.arrays import Array

Ranges = Mapping[str, tuple[float, float]]
Point = dict[str, float]


def ends(ranges: Ranges) -> tuple[Array, Array]:
    low, high = np.array(list(ranges.values()), dtype=np.float64).reshape(-1, 2).T
    return low, high


def named(ranges: Ranges, values: Array) -> Point:
    return dict(zip(ranges, map(float, values), strict=True))


def describe(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value + 0.0:.6g}" for name, value in point.items())


def grid(low: Array, high: Array, budget: int) -> Array:
    """About `budget` points (points, parameters): a full grid, or with many parameters a sample.

    A full grid holds every corner, where the worst case most often is.
    """
    count = len(low)
    side = points_per_axis(count, budget)
    if side**count <= 2 * budget:
        unit = np.array(list(itertools.product(np.linspace(0, 1, side), repeat=count)))
    else:
        unit = np.random.default_rng(0).random((budget, count))
        unit[: budget // 2] = unit[: budget // 2].round()
        unit[0], unit[1] = 0.0, 1.0
    if side == 2:
        unit = np.vstack([unit, np.full(count, 0.5)])
    return np.asarray(low * (1 - unit) + high * unit)


def points_per_axis(count: int, budget: int) -> int:
    return max(int(budget ** (1 / max(count, 1)) + 1e-9), 2)
