"""The norm of a lifted operator, and the stability index Js of any discrete controller."""

from collections.abc import Callable

import numpy as np

from zedloop.engine.analysis.loop_gain import is_loop_stable
from zedloop.engine.arrays import Array
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop, decaying_poles
from zedloop.engine.discretize.closed_loop.lifting import OWN_BLOCKS, Operator
from zedloop.engine.fitting.grids import ZOOMS, Supremum, supremum
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import is_stable
from zedloop.engine.models.state_space import StateSpace

# Points around a resonance, in half-widths: enough to find a peak, which is then refined.
PEAK_FINDERS = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
# This many local maxima are refined, if they reach this fraction of the highest.
PEAKS, CONTENDER = 10, 0.7
# The most multiplications for one index, about three seconds' worth. A larger loop gets none.
MOST_WORK = 3e9


def stability_index(
    plant: StateSpace,
    controller: StateSpace,
    discrete: StateSpace,
    antialias: StateSpace | None = None,
) -> float | None:
    """Js, the norm of (C - Hold K Sample Fa) (I + P C)^-1 P. Below 1, the sampled loop is stable.

    None if the analog loop, the filter or K is not stable (an integrator in K makes Js infinite),
    if the plant's input reaches the sampler unfiltered (likewise), or if the loop is too large.
    """
    if not is_stable(discrete):
        return None
    loop = AnalogLoop(plant, controller, float(discrete.sample_time or 0.0), antialias)
    operator = Operator(loop, "stability")
    if loop.sensed.D.any() or not is_computable(operator, discrete):
        return None
    value = norm(operator, discrete)[0]
    # A grid can only underestimate a norm. By the small-gain theorem an unstable loop has Js >= 1,
    # so the exact test makes the certificate independent of every approximation above.
    return value if value >= 1 or is_loop_stable(loop.sensed, discrete) else 1.0


def norm(operator: Operator, discrete: StateSpace) -> Supremum:
    """The operator's largest gain over frequency."""
    response, grid = Response(discrete), peak_grid(operator.loop, discrete)
    return _supremum(lambda omega: operator.at(omega).gain(response(omega)), grid)


def parrott_bound(operator: Operator) -> Supremum:
    """As `norm`, for the part of the operator that no controller affects."""
    grid = operator.loop.grid(offsets=PEAK_FINDERS)
    return _supremum(lambda omega: operator.at(omega).floor(), grid)


def _supremum(gain: Callable[[Array], Array], omega: Array) -> Supremum:
    def quarters(below: Array, at: Array, above: Array) -> Array:
        return np.vstack([np.linspace(below, at, 5)[1:-1], np.linspace(at, above, 5)[:-1]]).T

    return supremum(gain, omega, quarters, PEAKS, CONTENDER)


def peak_grid(loop: AnalogLoop, discrete: StateSpace) -> Array:
    return loop.grid(decaying_poles(discrete), offsets=PEAK_FINDERS)


def is_computable(operator: Operator, discrete: StateSpace) -> bool:
    """Whether the analog loop and the filter are stable, and the work is within the limit."""
    loop = operator.loop
    if not loop.decay or not is_stable(loop.antialias):
        return False
    channels = max(loop.plant.D.shape)
    states = loop.sensed.states**2 + loop.controller.states**2
    each_harmonic = states * min(loop.plant.D.shape) + 100 * channels**3 + 500
    each_point = len(operator.harmonics) * each_harmonic + 4 * ((OWN_BLOCKS + 2) * channels) ** 3
    points = len(peak_grid(loop, discrete)) + 7 * PEAKS * ZOOMS
    return points * each_point <= MOST_WORK and loop.is_stable()
