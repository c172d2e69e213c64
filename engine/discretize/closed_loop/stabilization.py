"""Keeping the sampled loop stable during a search, and stabilising a controller that fails."""

from dataclasses import replace

import numpy as np

from zedloop.engine.analysis.loop_gain import SampledLoopGain, feedback
from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.least_squares import descend
from zedloop.engine.discretize.closed_loop.parametrization import Tunable
from zedloop.engine.models.frequency import Response, continuous_poles
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.modes import growth
from zedloop.engine.models.pade import pade
from zedloop.engine.models.state_space import StateSpace, absorb_delay, diagonal, series, static

# The sampled loop may settle this many times more slowly than the analog one, and no more.
SLOWER = 50
# A longer delay is approximated by this many states. The final test of stability is exact.
DELAY_STATES = 12
# Stabilisation aims at this fraction of the analog loop's decay rate, well within that limit.
AIM = 0.2
STEPS = 40
# The relative step of finite differences.
DIFFERENCE = 1e-7


class StabilityConstraint:
    """The sampled plant, with its filter and delays, and the controllers that stabilise it."""

    def __init__(self, loop: AnalogLoop) -> None:
        self.loop, h, m = loop, loop.h, loop.plant.inputs
        sampled = SampledLoopGain(loop.sensed, static(np.zeros_like(loop.controller.D), h))
        plant = sampled.sampled_plant()
        whole = sampled.whole + split_delay(loop.controller.delay, h)[0]
        line = absorb_delay(replace(static(np.eye(m), h), delay=min(whole, DELAY_STATES) * h))
        if whole > DELAY_STATES:
            line = diagonal(tustin(pade(whole * h, DELAY_STATES), h), m)
        self._opened = series(line, plant)
        self.plant = Response(replace(plant, delay=sampled.whole * h))  # with its exact delay
        self._limit = np.expm1(-min(loop.decay * h, 1.0) / SLOWER)
        self._aim = np.expm1(-min(loop.decay * h, 1.0) * AIM)

    def poles(self, controller: StateSpace) -> ComplexArray:
        """The sampled loop's poles, in the s-plane."""
        return continuous_poles(self._closed(controller))

    def growth(self, K: Tunable) -> float:
        """The sampled loop's spectral radius, less 1."""
        return float(growth(np.linalg.eigvals(self._closed(K.model).delta_A), sampled=True).max())

    def allows(self, K: Tunable) -> bool:
        return bool(self.growth(K) <= self._limit)

    def stabilised(self, K: Tunable, scale: Array) -> Tunable:
        """A candidate near K whose loop's slowest poles decay faster. See `descend` for `scale`."""

        def excess(deltas: AnyArray) -> Array:
            return np.asarray(((growth(deltas, sampled=True) - self._aim) / -self._aim).clip(0))

        def residual(K: Tunable) -> Array:
            return np.sort(excess(np.linalg.eigvals(self._closed(K.model).delta_A)))

        def jacobian(K: Tunable) -> Array:
            here, x = self._closed(K.model).delta_A, K.x
            deltas, right = np.linalg.eig(here)
            left = np.linalg.pinv(right).T
            order = np.argsort(excess(deltas))
            slow = order[excess(deltas)[order] > 0]
            left, right, z = left[:, slow], right[:, slow], 1 + deltas[slow]
            outward = z.conj() / (np.abs(z) * -self._aim)
            J = np.zeros((len(deltas), len(x)))
            for i, step in enumerate(DIFFERENCE * (np.abs(x) + 1e-3 * np.abs(x).max()) + 1e-100):
                moved = K.at(x + step * np.eye(len(x))[i])
                change = (self._closed(moved.model).delta_A - here) / step
                J[len(J) - len(slow) :, i] = (outward * (left * (change @ right)).sum(axis=0)).real
            return J

        return descend(K, residual, jacobian, STEPS, scale=scale / scale.max())

    def _closed(self, controller: StateSpace) -> StateSpace:
        return feedback(series(self._opened, controller))
