"""The analog loop that a sampled one is compared with, and frequency grids that resolve both."""

import numpy as np

from zedloop.engine.analysis.loop_gain import feedback
from zedloop.engine.analysis.margins import continuous_delay_margin
from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.models.frequency import PEAK_OFFSETS, Response, continuous_poles, merged
from zedloop.engine.models.modes import split_integrators
from zedloop.engine.models.pade import rational
from zedloop.engine.models.state_space import StateSpace, balanced, series, static

# Approximate poles only place grid points and set time scales. Responses use the exact delay.
PADE_ORDER = 8
# A grid starts this far below the slowest pole, where responses are flat to 0.1%.
BELOW_SLOWEST = 30
# A delay ripples the sensitivity by the size of the loop gain; below this gain it is ignored.
RIPPLE_GAIN = 0.01
RIPPLE_POINTS_PER_TURN = 8
MOST_RIPPLE_POINTS = 300


class AnalogLoop:
    """A plant, its analog controller, and the filter and sample time that the chip adds."""

    def __init__(
        self, plant: StateSpace, controller: StateSpace, h: float, antialias: StateSpace | None
    ) -> None:
        self.plant, self.controller, self.h = plant, controller, h
        self.antialias = antialias or static(np.eye(plant.outputs))
        self.sensed = series(plant, self.antialias)
        closed = feedback(rational(series(plant, controller), PADE_ORDER))
        poles = np.append(balanced(closed).poles(), self.antialias.poles())
        self.poles: ComplexArray = poles if poles.size else np.array([-1 / h + 0j])
        self._responses = [Response(model) for model in (plant, controller, self.antialias)]

    @property
    def decay(self) -> float:
        """The rate, per second, at which the slowest mode dies away."""
        return float(np.abs(self.poles.real).min())

    def is_stable(self) -> bool:
        return continuous_delay_margin(self.plant, self.controller).stable

    def at(self, s: AnyArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The plant, the controller and the filter, each shaped (*s.shape, outputs, inputs)."""
        P, C, F = (
            each.transfer(s.ravel()).reshape(s.shape + each.model.D.shape)
            for each in self._responses
        )
        return P, C, F

    def grid(
        self, others: AnyArray | None = None, per_decade: int = 12, offsets: Array = PEAK_OFFSETS
    ) -> Array:
        """A grid up to Nyquist that resolves the loop's poles and `others` (in s), as aliased."""
        top = np.pi / self.h
        poles = self.poles if others is None else np.append(self.poles, others)
        poles = poles[poles.imag >= 0]
        width, centre = np.abs(poles.real), np.abs((poles.imag + top) % (2 * top) - top)
        sizes = np.hypot(width, centre)
        low = sizes[sizes > 0].min(initial=top / 10) / BELOW_SLOWEST
        sharp = 2 * width < centre
        logarithmic = np.geomspace(low, top, int(per_decade * np.log10(top / low)) + 2)
        linear = np.linspace(low, top, 2 * per_decade)
        peaks = (centre[sharp, None] + width[sharp, None] * offsets).ravel()
        omega = np.concatenate([logarithmic, linear, peaks, self._ripples(logarithmic)])
        return merged(omega[(omega >= low) & (omega <= top)])

    def _ripples(self, omega: Array) -> Array:
        delay = self.plant.delay + self.controller.delay
        if not delay:
            return omega[:0]
        P, C, _ = self.at(1j * omega)
        rippled = np.abs(np.trace(P @ C, axis1=1, axis2=2)) > RIPPLE_GAIN
        step = 2 * np.pi / (RIPPLE_POINTS_PER_TURN * delay)
        count = min(int(omega[rippled].max(initial=0.0) / step), MOST_RIPPLE_POINTS)
        return step * np.arange(1.0, count + 1)


def decaying_poles(model: StateSpace) -> ComplexArray:
    """A sampled model's stable poles in the s-plane. A grid point must not fall on the others."""
    poles = continuous_poles(split_integrators(model)[1])
    return poles[poles.real < -1e-9 * np.abs(poles)]
