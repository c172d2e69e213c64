"""The analog loop that a sampled one is compared with, and the frequencies that show both."""

import numpy as np

from zedloop.engine.analysis.loop_gain import check_channels, feedback
from zedloop.engine.analysis.margins import continuous_delay_margin
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency import PEAK_OFFSETS, Response, continuous_poles
from zedloop.engine.models.pade import rational
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    ComplexArray,
    StateSpace,
    balanced,
    series,
    static,
)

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
        _check_sizes(plant, controller, antialias)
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
        points = s.ravel()
        values = (
            response.at(points) * np.exp(-points * response.model.delay)[:, None, None]
            for response in self._responses
        )
        P, C, F = (value.reshape(s.shape + value.shape[1:]) for value in values)
        return P, C, F

    def grid(
        self, others: AnyArray | None = None, per_decade: int = 12, offsets: Array = PEAK_OFFSETS
    ) -> Array:
        """Frequencies up to Nyquist that show the loop's poles, as sampled, and `others` in s."""
        top = np.pi / self.h
        poles = self.poles if others is None else np.append(self.poles, others)
        poles = poles[poles.imag >= 0]
        width, centre = np.abs(poles.real), np.abs((poles.imag + top) % (2 * top) - top)
        sizes = np.hypot(width, centre)
        low = sizes[sizes > 0].min(initial=top / 10) / BELOW_SLOWEST
        sharp = 2 * width < centre
        parts = [
            np.geomspace(low, top, int(per_decade * np.log10(top / low)) + 2),
            np.linspace(low, top, 2 * per_decade),
            (centre[sharp, None] + width[sharp, None] * offsets).ravel(),
        ]
        return merged([*parts, self._ripples(parts[0])], low, top)

    def _ripples(self, omega: Array) -> Array:
        delay = self.plant.delay + self.controller.delay
        if not delay:
            return omega[:0]
        P, C, _ = self.at(1j * omega)
        felt = np.abs(np.trace(P @ C, axis1=1, axis2=2)) > RIPPLE_GAIN
        step = 2 * np.pi / (RIPPLE_POINTS_PER_TURN * delay)
        count = min(int(omega[felt].max(initial=0.0) / step), MOST_RIPPLE_POINTS)
        return step * np.arange(1.0, count + 1)


def merged(parts: list[Array], low: float, high: float) -> Array:
    """One ascending grid, without points that differ by rounding alone."""
    grid = np.unique(np.concatenate(parts))
    grid = grid[(grid >= low) & (grid <= high)]
    return np.asarray(grid[np.append(np.diff(grid) > 1e-9 * grid[1:], True)])


def decaying_poles(model: StateSpace) -> ComplexArray:
    """A model's poles in the s-plane, without those that a grid point must not fall on."""
    poles = continuous_poles(model)
    return poles[poles.real < -1e-9 * np.abs(poles)]


def inverse(matrices: ComplexArray) -> ComplexArray:
    """The inverses of a stack of matrices; LAPACK is slow on a stack of scalars."""
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


def adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def _check_sizes(plant: StateSpace, controller: StateSpace, antialias: StateSpace | None) -> None:
    check_channels(plant, controller)
    if antialias is not None and antialias.D.shape != (plant.outputs, plant.outputs):
        raise DesignError(
            f"the filter has {antialias.inputs} input(s) and {antialias.outputs} output(s)",
            f"Give it {plant.outputs} of each, one for each output of the plant.",
            "antialias",
        )
