"""The poles of the sampled loop during a search, and a way back to stability."""

import numpy as np

from zedloop.engine.analysis.loop_gain import SampledLoopGain, feedback
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.least_squares import descend
from zedloop.engine.discretize.closed_loop.parametrization import Family
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.modes import growth
from zedloop.engine.models.pade import pade
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    ComplexArray,
    StateSpace,
    absorb_delay,
    diagonal,
    series,
    static,
)

# The sampled loop may settle this much more slowly than the analog one, and no more.
SLOWER = 50
# A longer delay is approximated by this many states. The final test of stability is exact.
DELAY_STATES = 12
# A rescue aims at this share of the analog loop's decay, well inside what is allowed.
AIM = 0.2
RESCUE_STEPS = 40
DIFFERENCE = 1e-7


class Guard:
    """The plant, filter and delays as the controller sees them, from one sample to the next."""

    def __init__(self, loop: AnalogLoop) -> None:
        h, m = loop.h, loop.plant.inputs
        sampled = SampledLoopGain(loop.sensed, static(np.zeros_like(loop.controller.D), h))
        plant = sampled.sampled_plant()
        whole = sampled.whole + split_delay(loop.controller.delay, h)[0]
        line = absorb_delay(_delay(m, min(whole, DELAY_STATES), h))
        if whole > DELAY_STATES:
            line = diagonal(tustin(pade(whole * h, DELAY_STATES), h), m)
        self.h, self._plant, self._response = h, series(line, plant), Response(plant)
        self._delay = sampled.whole * h
        self._limit = np.expm1(-min(loop.decay * h, 1.0) / SLOWER)
        self._aim = np.expm1(-min(loop.decay * h, 1.0) * AIM)

    def plant_at(self, s: AnyArray) -> ComplexArray:
        """The exact sampled plant at z = e^(s h)."""
        late = np.exp(-s * self._delay)[:, None, None]
        return np.asarray(self._response.at(np.expm1(s * self.h)) * late)

    def poles(self, controller: StateSpace) -> ComplexArray:
        """The sampled loop's poles, in the s-plane."""
        z = 1 + np.linalg.eigvals(self._rate(controller)).astype(np.complex128)
        return np.asarray(np.log(z[z != 0]) / self.h)

    def growth(self, controller: StateSpace) -> float:
        """The spectral radius, less 1."""
        return float(growth(np.linalg.eigvals(self._rate(controller)), sampled=True).max())

    def allows(self, controller: StateSpace) -> bool:
        return bool(self.growth(controller) <= self._limit)

    def rescued(self, family: Family, x: Array, scale: Array) -> Array:
        """A nearby member whose loop has its slowest poles further in, by the shortest steps."""

        def rate(x: Array) -> Array:
            return self._rate(family.model(x))

        def excess(rates: AnyArray) -> Array:
            return np.asarray(((growth(rates, sampled=True) - self._aim) / -self._aim).clip(0))

        def residual(x: Array) -> Array:
            return np.sort(excess(np.linalg.eigvals(rate(x))))

        def jacobian(x: Array) -> Array:
            here = rate(x)
            rates, right = np.linalg.eig(here)
            left = np.linalg.pinv(right).T
            order = np.argsort(excess(rates))
            slow = order[excess(rates)[order] > 0]
            left, right, z = left[:, slow], right[:, slow], 1 + rates[slow]
            outward = z.conj() / (np.abs(z) * -self._aim)
            J = np.zeros((len(rates), len(x)))
            for i, step in enumerate(DIFFERENCE * (np.abs(x) + 1e-3 * np.abs(x).max()) + 1e-100):
                change = (rate(x + step * np.eye(len(x))[i]) - here) / step
                J[len(J) - len(slow) :, i] = (outward * (left * (change @ right)).sum(axis=0)).real
            return J

        return descend(family, x, residual, jacobian, RESCUE_STEPS, scale=scale / scale.max())

    def _rate(self, controller: StateSpace) -> Array:
        return feedback(series(self._plant, controller)).delta_A


def _delay(channels: int, samples: int, h: float) -> StateSpace:
    line = static(np.eye(channels), h)
    return StateSpace(line.A, line.B, line.C, line.D, h, samples * h)
