"""Frequency grids for fits: thinning and weighting them, and finding peaks on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zedloop.engine.arrays import AnyArray, Array

# How many times the bracket around a peak is narrowed.
ZOOMS = 3


def thinned(count: int, most: int) -> AnyArray:
    """The indices of at most `most` of `count` points, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def spacing(points: Array) -> Array:
    """Quadrature weights: the fraction of the whole span that each point stands for."""
    widths = np.gradient(points)
    return np.asarray(widths / widths.sum(), dtype=np.float64)


class Supremum(NamedTuple):
    value: float
    frequencies: Array  # of the highest local maxima


def supremum(
    gain: Callable[[Array], Array],
    omega: Array,
    subdivide: Callable[[Array, Array, Array], Array],
    peaks: int,
    contender: float = 0.0,
) -> Supremum:
    """The largest value of a gain, found by refining its highest local maxima on a grid.

    Args:
        gain: Maps frequencies to values that are not negative.
        omega: The grid, ascending.
        subdivide: Maps the frequencies below, at and above the peaks to a row of points for each.
        peaks: The most local maxima to refine.
        contender: Maxima below this fraction of the highest are not refined.
    """
    values = gain(omega)
    padded, highest = np.pad(values, 1), float(values.max())
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops])[:peaks]]
    tops = np.delete(tops, values[tops] < contender * highest)
    below, at, above = omega[np.clip(tops + np.array([[-1], [0], [1]]), 0, len(omega) - 1)]
    for _ in range(ZOOMS):
        points = subdivide(below, at, above)
        values = gain(points.ravel()).reshape(points.shape)
        highest, best = max(highest, float(values.max())), values.argmax(axis=1)
        points = np.column_stack([below, points, above])
        below, at, above = (points[np.arange(len(tops)), best + i] for i in range(3))
    return Supremum(highest, at)
