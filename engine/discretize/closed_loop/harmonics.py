"""The frequencies omega + 2 pi k / h, which a sampler cannot tell apart.

A sum over all k is taken term by term near k = 0 and around resonances. Elsewhere one harmonic
stands for a run of them, with the weight that is exact for terms that fall as 1 / frequency^2,
as the power of a held signal does.
"""

from dataclasses import dataclass

import numpy as np

from zedloop.engine.models.state_space import Array, ComplexArray

# Harmonics on each side that are summed one by one: the norm is then good to about 0.05%.
SINGLE = 8
# Each run ends this many times higher than it starts, which puts its sum off by less than 1%.
RUN_GROWTH = 1.35
# This far beyond the fastest pole, responses follow their asymptotes.
BEYOND_FASTEST = 4
# A pole damped less than this has a peak that is narrower than a run.
SHARP = 0.25


@dataclass(frozen=True)
class Harmonics:
    """The runs of k, each from one edge up to the next; the last has no end."""

    h: float
    edges: Array

    def __len__(self) -> int:
        return 2 * len(self.edges) + 1

    def at(self, omega: Array) -> tuple[Array, Array]:
        """Frequencies and their weights, shaped (points, harmonics), with k = 0 first."""
        first, after = self.edges, np.append(self.edges[1:], np.inf)
        chosen = np.append(np.floor(np.sqrt(first[:-1] * after[:-1])), 2 * first[-1] - 1)
        rate = 2 * np.pi / self.h
        frequencies, weights = [omega[:, None]], [np.ones((len(omega), 1))]
        for side in (1, -1):
            shift = side * omega[:, None] / rate
            with np.errstate(divide="ignore"):  # only for runs of one, which have the weight 1
                integral = 1 / (first - 0.5 + shift) - 1 / (after - 0.5 + shift)
            frequencies.append(side * rate * (chosen + shift))
            weights.append(np.where(after == first + 1, 1.0, (chosen + shift) ** 2 * integral))
        return np.hstack(frequencies), np.hstack(weights)


def harmonics(poles: ComplexArray, h: float) -> Harmonics:
    """Runs that resolve these poles, after `SINGLE` harmonics on each side taken one by one."""
    scaled = poles * h / (2 * np.pi)
    edges = [float(k) for k in range(1, SINGLE + 2)]
    while edges[-1] < BEYOND_FASTEST * np.abs(scaled).max():
        edges.append(np.ceil(edges[-1] * RUN_GROWTH))
    for pole in scaled[(scaled.imag > SINGLE / 2) & (np.abs(scaled.real) < SHARP * scaled.imag)]:
        centre, step = np.round(pole.imag), max(abs(pole.real) / 3, 1.0)
        edges += [centre, centre + 1] if step == 1 else [centre]
        offset = step
        while offset < pole.imag / 2:
            edges += [np.round(centre - offset), np.round(centre + 1 + offset)]
            offset = max(offset + step, offset * RUN_GROWTH)
    return Harmonics(h, np.unique(np.maximum(edges, 1.0)))
