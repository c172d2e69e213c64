"""Gain crossovers and other zero crossings over frequency, even those between two grid points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray

# Each round shrinks the bracket of an extremum fourfold, so this reaches rounding.
ROUNDS = 24
# An extremum is settled once its neighbours differ by this fraction of its distance from zero.
SETTLED = 0.1
# A gain must exceed 1 by this much to count as above it, so that rounding makes no crossovers.
FLAT = 1e-12
ROOT_PRECISION = 1e-13
# Below this a gain is far from crossing over, and may be nothing but rounding.
LEAST_GAIN = 1e-6
# More extrema than this at once are rounding too, which no refinement would settle.
MOST_EXTREMA = 20_000


class ZeroCrossings(NamedTuple):
    omega: Array
    column: AnyArray
    falling: Array  # +1 where the column falls through 0, -1 where it rises


def zero_crossings(evaluate: Callable[[Array], Array], grid: Array) -> ZeroCrossings:
    """Where the columns of evaluate(omega) change sign.

    Each column must be continuous. The grid must show each peak and dip, but need not resolve it.
    """
    grid, values = _resolve_extrema(evaluate, grid)
    above = values > 0
    rows, columns = np.nonzero(above[:-1] != above[1:])
    a, b, fa, fb = grid[rows], grid[rows + 1], values[rows, columns], values[rows + 1, columns]
    # Regula falsi with the Illinois rule, on all brackets at once.
    for _ in range(100):
        open_ = np.flatnonzero((np.abs(b - a) > ROOT_PRECISION * b) & (np.abs(fb) > ROOT_PRECISION))
        if not open_.size:
            break
        lo, hi, f_lo, f_hi = a[open_], b[open_], fa[open_], fb[open_]
        new = hi - f_hi * (hi - lo) / (f_hi - f_lo)
        f_new = evaluate(new)[np.arange(len(new)), columns[open_]]
        crossed = (f_new > 0) != (f_hi > 0)
        a[open_], fa[open_] = np.where(crossed, hi, lo), np.where(crossed, f_hi, f_lo / 2)
        b[open_], fb[open_] = new, f_new
    return ZeroCrossings(b, columns, np.where(above[rows, columns], 1.0, -1.0))


def _resolve_extrema(evaluate: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """Add points around each extremum that faces zero, until it has crossed or clearly will not."""
    values = evaluate(grid)
    for _ in range(ROUNDS):
        here = np.abs(values[1:-1])
        side = np.where(values[1:-1] > 0, 1.0, -1.0)
        left, right = side * values[:-2] - here, side * values[2:] - here
        # On an uneven grid the near neighbour shows the slope, and the far one how long it lasts.
        gaps = np.diff(grid)[:, None]
        swing = np.maximum(left / gaps[:-1], right / gaps[1:]) * np.maximum(gaps[:-1], gaps[1:])
        unsettled = (left >= 0) & (right >= 0) & (swing > SETTLED * np.minimum(here, 1) + FLAT)
        rows = np.flatnonzero(unsettled.any(axis=1))
        rows = np.union1d(rows, rows + 1)
        rows = rows[gaps[rows, 0] > 1e3 * ROOT_PRECISION * grid[rows]]
        if not 0 < rows.size < MOST_EXTREMA:
            break
        extra = (grid[rows, None] + gaps[rows] * [0.25, 0.5, 0.75]).ravel()
        order = np.argsort(np.append(grid, extra))
        grid, values = np.append(grid, extra)[order], np.vstack([values, evaluate(extra)])[order]
    return grid, values


def loci(gains: ComplexArray) -> ComplexArray:
    """The characteristic loci: the eigenvalues of loop gains (points, m, m), smallest first."""
    if gains.shape[1] == 1:
        return gains[:, 0]
    values = np.linalg.eigvals(gains).astype(np.complex128)
    return np.take_along_axis(values, np.argsort(np.abs(values), axis=1), axis=1)


@dataclass(frozen=True)
class Crossovers:
    """Where an eigenvalue of a loop gain has size 1."""

    omega: Array
    lag: Array  # the added phase lag, from 0 to 2 pi, that takes it to -1
    falling: Array  # +1 where the gain falls through 1, -1 where it rises

    def destabilised(self, delays: Array) -> Array:
        """How many poles each of these delays has moved out of the stable region (Nyquist)."""
        turns = np.floor((np.outer(delays, self.omega) - self.lag) / (2 * np.pi)) + 1
        return np.asarray(2 * turns @ self.falling)

    def next_delays(self, after: float) -> Array:
        """For each crossover, the first delay beyond `after` that puts a pole on the boundary."""
        return after + (self.lag - self.omega * after) % (2 * np.pi) / self.omega


def gain_crossovers(gain: Callable[[Array], ComplexArray], grid: Array) -> Crossovers:
    """The crossovers of a loop gain, given as a function from frequencies to (points, m, m)."""

    def log_size(omega: Array) -> Array:
        return np.asarray(np.log(np.maximum(np.abs(loci(gain(omega))), LEAST_GAIN)) - FLAT)

    omega, columns, falling = zero_crossings(log_size, grid)
    if not omega.size:
        return Crossovers(omega, omega, falling)
    values = loci(gain(omega))
    chosen = values[np.arange(len(omega)), columns]
    # Eigenvalues that cross together may swap places from one evaluation to the next.
    order = np.argsort(omega)
    together = np.flatnonzero(np.diff(omega[order]) > 1e-9 * omega[order][1:]) + 1
    for group in np.split(order, together):
        chosen[group] = values[group[0], columns[group]]
    return Crossovers(omega, np.angle(-chosen) % (2 * np.pi), falling)
