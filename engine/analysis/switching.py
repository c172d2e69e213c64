"""The search for a periodic schedule under which a sampled model grows."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.linalg.matrices import balancing
from zedloop.engine.models.scheduled.box import Point, Ranges, ends, grid, named

# Growth per sample below this is rounding: a double integrator's poles move by about 1e-8.
NEUTRAL = 1e-7
# Rounding moves a longer chain of integrators more. So growth counts only if it stays the same, to
# within AGREEMENT, when the matrices are perturbed by a hundred times their rounding error.
PERTURBATION = 1e-14
AGREEMENT = 0.01
LONGEST_DWELL = 100_000
# Eigenvalue problems in the first pass, for a model of up to 8 states; fewer for a larger one.
FIRST_PASS = 20_000
# How many of the best pairs are improved, and the most points that a cycle may then visit.
REFINED, LONGEST_CYCLE = 3, 4

Cycle = tuple[tuple[int, int], ...]  # (index of a point, samples)


@dataclass(frozen=True)
class Switching:
    """Stay at each point for its number of samples, and repeat: the state grows by `growth`."""

    growth: float
    schedule: tuple[tuple[Point, int], ...]

    @property
    def samples(self) -> int:
        return sum(dwell for _, dwell in self.schedule)


def find_switching(state_matrix: Callable[[Point], Array], ranges: Ranges) -> Switching | None:
    """The fastest-growing cycle found, or None. A cycle is a proof of growth; None proves nothing.

    Every pair of grid points is tried with many dwell times. The best pairs are then improved by
    changing dwell times, moving points and adding points. `state_matrix` is called once a point.
    """
    points = grid(*ends(ranges), 9 if len(ranges) < 3 else 27)
    matrices = np.array([state_matrix(named(ranges, point)) for point in points])
    n = matrices.shape[1]
    if n == 0:
        return None
    s = balancing(np.abs(matrices).max(axis=0))
    matrices = matrices * s / s[:, None]
    rates = _growth_rates(matrices)
    distance = np.abs(np.linalg.eigvals(matrices) - 1)
    slowest = distance[distance > NEUTRAL].min(initial=1.0)
    longest = min(max(4 / slowest, 8), LONGEST_DWELL)
    pairs = list(itertools.combinations(range(len(points)), 2)) or [(0, 0)]
    count = int(np.clip(math.sqrt(FIRST_PASS / max(n / 8, 1) ** 2 / len(pairs)), 5, 24))
    dwells = sorted({round(dwell) for dwell in np.geomspace(1, longest, count)})
    starts = []
    for i, j in pairs:
        cycles: list[Cycle] = [((i, a), (j, b)) for a in dwells for b in dwells]
        found = rates(cycles)
        starts.append((float(found.max()), cycles[int(np.argmax(found))]))
    best = sorted(starts, reverse=True)[:REFINED]
    noise = np.random.default_rng(0).normal(size=matrices.shape)
    perturbed = _growth_rates(matrices * (1 + PERTURBATION * noise))
    confirmed = [
        (rate, cycle)
        for rate, cycle in best + [_climb(rates, *start, len(points)) for start in best]
        if rate > NEUTRAL and abs(perturbed([cycle])[0] - rate) < AGREEMENT * rate
    ]
    if not confirmed:
        return None
    rate, cycle = max(confirmed)
    with np.errstate(over="ignore"):
        growth = float(np.exp(rate * _samples(cycle)))
    return Switching(growth, tuple((named(ranges, points[i]), dwell) for i, dwell in cycle))


def _growth_rates(matrices: Array) -> Callable[[list[Cycle]], Array]:
    @cache
    def power(index: int, dwell: int) -> tuple[Array, float]:
        """A power of unit size and the logarithm of its scale, so that nothing overflows."""
        if dwell == 1:
            return matrices[index], 0.0
        (left, a), (right, b) = power(index, dwell // 2), power(index, dwell - dwell // 2)
        product = left @ right
        size = float(np.abs(product).max()) or 1.0
        return product / size, a + b + math.log(size)

    def rates(cycles: list[Cycle]) -> Array:
        """The logarithm of the growth in a sample, for cycles of one length."""
        product, scale = np.eye(matrices.shape[1]), np.zeros(len(cycles))
        for phase in zip(*cycles, strict=True):
            factors, scales = zip(*itertools.starmap(power, phase), strict=True)
            product, scale = np.array(factors) @ product, scale + scales
        radius = np.maximum(np.abs(np.linalg.eigvals(product)).max(axis=1), 1e-300)
        return np.asarray((np.log(radius) + scale) / [_samples(cycle) for cycle in cycles])

    return rates


def _samples(cycle: Cycle) -> int:
    return sum(dwell for _, dwell in cycle)


def _climb(
    rates: Callable[[list[Cycle]], Array], rate: float, cycle: Cycle, points: int
) -> tuple[float, Cycle]:
    while True:
        for trials in (list(_changed(cycle, points)), list(_lengthened(cycle, points))):
            found = rates(trials) if trials else np.array([-math.inf])
            # Small gains would only creep towards a frozen point's own rate.
            if found.max() > rate + 1e-3 * abs(rate) + NEUTRAL / 10:
                rate, cycle = float(found.max()), trials[int(np.argmax(found))]
                break
        else:
            return rate, cycle


def _changed(cycle: Cycle, points: int) -> Iterator[Cycle]:
    for k, (index, dwell) in enumerate(cycle):
        near = {dwell - 1, dwell + 1, *(round(dwell * r) for r in (0.5, 0.8, 0.95, 1.05, 1.25, 2))}
        phases = [(index, other) for other in sorted(near) if 1 <= other <= LONGEST_DWELL]
        for phase in phases + [(other, dwell) for other in range(points)]:
            yield (*cycle[:k], phase, *cycle[k + 1 :])


def _lengthened(cycle: Cycle, points: int) -> Iterator[Cycle]:
    for k, (_, dwell) in enumerate(cycle if len(cycle) < LONGEST_CYCLE else ()):
        for phase in itertools.product(range(points), sorted({dwell // 4 + 1, dwell})):
            yield (*cycle[:k], phase, *cycle[k:])
