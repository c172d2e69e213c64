"""The stability index Js and the operator index Jp of any discrete controller."""

from collections.abc import Callable

import numpy as np

from zedloop.engine.analysis.loop_gain import is_loop_stable
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop, decaying_poles
from zedloop.engine.discretize.closed_loop.lifting import HARMONICS, OWN_BLOCKS, Operator
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import is_stable, split_integrators
from zedloop.engine.models.state_space import Array, StateSpace

# Points around a resonance, in half-widths: enough to find a peak, which is then refined.
PEAK_FINDERS = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
# Local maxima that are refined: the highest few, if within this share of the very highest.
PEAKS, CONTENDER = 10, 0.7
# Each round narrows a peak's bracket fourfold, and so its error sixteenfold.
ZOOMS = 3
# Multiplications for one index, about three seconds. Beyond it a check does without the index.
MOST_WORK = 3e9
# The gain is probed this far below the grid to see whether an integrator makes it grow.
FAR_BELOW = 1e-3


def stability_index(
    plant: StateSpace,
    controller: StateSpace,
    discrete: StateSpace,
    antialias: StateSpace | None = None,
    harmonics: int = HARMONICS,
) -> float | None:
    """Js, the norm of (C - Hold K Sample Fa) (I + P C)^-1 P. Below 1, the sampled loop is stable.

    None if the analog loop, the filter or K is not stable (an integrator in K makes Js infinite),
    if the plant's input reaches the sampler unfiltered (likewise), or if the loop is too large.
    """
    if not is_stable(discrete):
        return None
    loop = AnalogLoop(plant, controller, float(discrete.sample_time or 0.0), antialias)
    operator = Operator(loop, "stability", harmonics)
    if loop.sensed.D.any() or not _applies(operator, discrete):
        return None
    value = norm(operator, discrete)[0]
    # A grid can only underestimate a norm. By the small-gain theorem an unstable loop has Js >= 1,
    # so the exact test makes the certificate independent of every approximation above.
    return value if value >= 1 or is_loop_stable(loop.sensed, discrete) else 1.0


def operator_index(
    plant: StateSpace,
    controller: StateSpace,
    discrete: StateSpace,
    antialias: StateSpace | None = None,
    harmonics: int = HARMONICS,
) -> float | None:
    """Jp, the norm of the first-order change in the closed loop. It certifies nothing.

    None without a strictly proper filter, if the analog loop or the filter is not stable, if K has
    a pole that makes Jp infinite, or if the loop is too large.
    """
    integrators, rest = split_integrators(discrete)
    if antialias is None or antialias.D.any() or not is_stable(rest):
        return None
    loop = AnalogLoop(plant, controller, float(discrete.sample_time or 0.0), antialias)
    operator = Operator(loop, "operator", harmonics)
    if not _applies(operator, rest):
        return None
    value = norm(operator, discrete)[0]
    if integrators.states:
        omega = _grid(loop, rest)[:1] * FAR_BELOW
        if operator.at(omega).gain(Response(discrete)(omega))[0] > 2 * value:
            return None
    return value


def norm(operator: Operator, discrete: StateSpace) -> tuple[float, Array]:
    """The operator's largest gain over frequency, and the frequencies of its highest peaks."""
    response = Response(discrete)
    grid = _grid(operator.loop, discrete)
    return _highest(lambda omega: operator.at(omega).gain(response(omega)), grid)


def floor(operator: Operator) -> tuple[float, Array]:
    """As `norm`, for the part of the operator that no controller reaches."""
    grid = operator.loop.grid(offsets=PEAK_FINDERS)
    return _highest(lambda omega: operator.at(omega).floor(), grid)


def _highest(gain: Callable[[Array], Array], omega: Array) -> tuple[float, Array]:
    values = gain(omega)
    padded = np.pad(values, 1)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops])[:PEAKS]]
    tops = tops[values[tops] >= CONTENDER * values.max()]
    around = np.clip(tops[:, None] + [-1, 0, 1], 0, len(omega) - 1)
    brackets, rows, highest = omega[around], np.arange(len(tops))[:, None], values.max()
    for _ in range(ZOOMS):
        below, peak, above = brackets.T
        points = np.vstack([np.linspace(below, peak, 5)[:-1], np.linspace(peak, above, 5)]).T
        found = gain(points[:, 1:-1].ravel()).reshape(len(tops), -1)
        brackets = points[rows, found.argmax(axis=1)[:, None] + [0, 1, 2]]
        highest = max(highest, found.max())
    return float(highest), brackets[:, 1]


def _grid(loop: AnalogLoop, discrete: StateSpace) -> Array:
    return loop.grid(decaying_poles(split_integrators(discrete)[1]), offsets=PEAK_FINDERS)


def _applies(operator: Operator, discrete: StateSpace) -> bool:
    loop = operator.loop
    if not loop.decay or not is_stable(loop.antialias):
        return False
    channels = max(loop.plant.D.shape)
    states = loop.sensed.states**2 + loop.controller.states**2
    each_harmonic = states * min(loop.plant.D.shape) + 100 * channels**3 + 500
    each_point = len(operator.harmonics) * each_harmonic + 4 * ((OWN_BLOCKS + 2) * channels) ** 3
    points = len(_grid(loop, discrete)) + 7 * PEAKS * ZOOMS
    return points * each_point <= MOST_WORK and loop.is_stable()
