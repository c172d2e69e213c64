"""How closely a sampled model, behind its hold, follows a continuous one up to Nyquist.

    error = 100 max W |G - R Gd| / max W |G|,   R(s) = (1 - exp(-s h)) / (s h)

W is 1 unless G has poles on the imaginary axis, where both peaks would be infinite. Each such pole
then fades W to 0 within a hundredth of Nyquist, so that the error there counts relative to G.
Unstable models are compared on the imaginary axis like any other.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.fitting.exact_modes import chain_length, series_at_zero
from zedloop.engine.fitting.grids import supremum
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response, continuous_poles, frequency_grid, merged
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.modes import UNDAMPED, split_integrators
from zedloop.engine.models.state_space import StateSpace

TimeInvariant = StateSpace | FrequencyModel

# A pole on the axis fades the weight over this fraction of Nyquist. Loops cross over above it.
FADE = 0.01
EVEN_POINTS, MOST_POINTS = 128, 4000
# A grid is refined until each midpoint lies this near the chord, relative to the gain there.
CHORD_ERROR = 0.02
# Errors are relative to the gain, or to this fraction of the peak if that is more.
FAINT = 1e-3
# The smallest relative step in frequency: between grid points, or away from a pole at Nyquist.
RESOLUTION = 1e-8
# How many local maxima are refined in the search for a peak, and the points tried around each.
PEAKS, PEAK_POINTS = 8, 14


def discretization_error(model: TimeInvariant, discrete: StateSpace) -> float:
    """The error in percent, from 0 up to and including Nyquist."""
    return 100 * Band(model, math.pi / (discrete.sample_time or math.nan)).error(discrete)


def error_floor(model: TimeInvariant, h: float) -> float:
    """A lower bound on the error in percent, which holds since any Gd is real at Nyquist."""
    return 100 * Band(model, math.pi / h).floor


def hold(omega: Array, h: float) -> AnyArray:
    """The zero-order hold's R(j omega), shaped to multiply a response."""
    return (np.sinc(omega * h / (2 * np.pi)) * np.exp(-0.5j * omega * h))[:, None, None]


def levelling(omega: Array, corner: float, integrators: int) -> AnyArray:
    """(s / (s + corner))^integrators, which cancels a response's poles at 0."""
    return np.asarray((1j * omega / (1j * omega + corner)) ** integrators)[:, None, None]


class Band:
    """A continuous model from 0 to `top` rad/s: a grid that resolves it, W, and max W |G|."""

    def __init__(self, model: TimeInvariant, top: float) -> None:
        self.model, self.top = model, top
        self.measured = isinstance(model, FrequencyModel) and model.frequencies is not None
        self.undamped = np.zeros(0)
        self.response: Callable[[Array], ComplexArray]
        if isinstance(model, FrequencyModel):
            self.response, self.integrators = model, model.integrators
            self.omega = model.measured_up_to(top) if self.measured else self._traced(model)
        else:
            chain, rest = split_integrators(model)
            poles = rest.poles()
            self.response = _summed(rest, chain) if chain.states else Response(rest)
            self.integrators, self.undamped = chain_length(chain, model), _undamped(poles, top)
            self.omega = self._grid(poles, 0.01 * np.abs(poles).min(initial=FADE * top))
        self.values = self.response(self.omega)
        self.peak = self._highest(lambda w: self.weight(w) * gains(self.response(w)), self.omega)

    def weight(self, omega: Array) -> Array:
        return self._fading(omega, self.undamped)

    def local_gain(self, omega: Array) -> Array:
        """The gain that local errors are divided by: |G|, with notches and roll-off filled in."""
        sizes = gains(self.response(omega))
        filled = np.maximum(sizes, 0.1 * np.maximum.accumulate(sizes[::-1])[::-1])
        return np.asarray(np.maximum(filled, FAINT * self.peak / self.weight(omega)))

    def _fading(self, omega: Array, undamped: Array) -> Array:
        gaps = np.abs(omega[:, None] - np.append(undamped, np.zeros(self.integrators)))
        return np.asarray((gaps / np.hypot(gaps, FADE * self.top)).prod(axis=1))

    @property
    def floor(self) -> float:
        """The least possible error: at Nyquist R Gd is imaginary, so it misses all of Re G."""
        edge = np.array([self.top * (1 - RESOLUTION) if self.undamped.size else self.top])
        lost = self.weight(edge) * gains(self.response(edge).real.astype(np.complex128))
        return float(lost[0] / self.peak) if self.peak else 0.0

    def error(self, discrete: StateSpace) -> float:
        """The discretisation error as a fraction of the peak."""
        h, poles = math.pi / self.top, continuous_poles(discrete)
        sampled = _summed(*split_integrators(discrete)) if self.integrators else Response(discrete)
        # A method that moves an undamped pole leaves a second infinite peak beside the first.
        moved = _undamped(poles, self.top) if self.undamped.size else self.undamped

        def weighted_error(omega: Array) -> Array:
            weight = np.minimum(self.weight(omega), self._fading(omega, moved))
            return weight * gains(self.response(omega) - hold(omega, h) * sampled(omega))

        omega = self.omega
        if not self.measured:
            ripples = abs(self.model.delay - discrete.delay) / h + discrete.states
            even = np.linspace(0, self.top, min(int(4 * ripples), MOST_POINTS) + 2)[1:]
            resonant = frequency_grid(poles, omega[0], self.top, per_decade=1)
            omega = _avoiding(np.append(moved, self.undamped), omega, even, resonant)
            if not self.integrators:
                omega = np.append(1e-6 * omega[0], omega)
        worst = self._highest(weighted_error, omega)
        return worst / self.peak if self.peak else (math.inf if worst else 0.0)

    def _grid(self, poles: ComplexArray, low: float) -> Array:
        even = np.linspace(0, self.top, EVEN_POINTS + 1)[1:]
        # Around an undamped pole the weighted response changes over the width of the fade.
        poles = np.where(np.isin(poles.imag, self.undamped), poles - FADE * self.top / 4, poles)
        return _avoiding(self.undamped, frequency_grid(poles, low, self.top, per_decade=12), even)

    def _traced(self, model: FrequencyModel) -> Array:
        """A grid for a model with no known poles: each interval where it bends is halved."""
        bare = replace(model, delay=0.0)
        flat = min(series_at_zero(model, self.top).radius, FADE * self.top)
        omega = self._grid(np.zeros(0, dtype=np.complex128), flat / 10)

        def levelled(w: Array) -> ComplexArray:
            return np.asarray(bare(w) * levelling(w, FADE * self.top, self.integrators))

        values = levelled(omega)
        # Drop low frequencies at which the response is flat. At a branch point there are many.
        settled = gains(values - values[0]) <= FAINT * gains(values[:1])
        first = max(int(np.argmin(settled & (omega < FAINT * self.top))) - 1, 0)
        omega, values = omega[first:], values[first:]
        pending = np.arange(len(omega) - 1)
        while pending.size and len(omega) < MOST_POINTS:
            # Off centre, so that a ripple in step with the grid still shows.
            middle = 0.53 * omega[pending] + 0.47 * omega[pending + 1]
            found = levelled(middle)
            bend = gains(found - 0.53 * values[pending] - 0.47 * values[pending + 1])
            bent = bend > CHORD_ERROR * np.maximum(gains(found), FAINT * np.abs(values).max())
            bent &= middle - omega[pending] > RESOLUTION * middle
            at = pending[bent] + 1
            omega = np.insert(omega, at, middle[bent])
            values = np.insert(values, at, found[bent], 0)
            at = at + np.arange(len(at))
            pending = np.sort(np.append(at - 1, at))
        return omega

    def _highest(self, gain: Callable[[Array], Array], omega: Array) -> float:
        if self.measured:  # nothing is known between the points
            return float(gain(omega).max())
        return supremum(
            gain, omega, lambda low, _, high: np.linspace(low, high, PEAK_POINTS, axis=1), PEAKS
        ).value


def _summed(*parts: StateSpace) -> Callable[[Array], ComplexArray]:
    """The response of a sum. Integrators keep their exact poles only if evaluated on their own."""
    responses = [Response(part) for part in parts]
    return lambda omega: np.sum([response(omega) for response in responses], axis=0)


def _undamped(poles: ComplexArray, top: float) -> Array:
    """The frequencies of the poles on the imaginary axis that affect the band."""
    on_axis = np.abs(poles.real) <= UNDAMPED * poles.imag
    return poles.imag[on_axis & (poles.imag > RESOLUTION * top) & (poles.imag <= top * (1 + FADE))]


def _avoiding(poles: Array, *grids: Array) -> Array:
    """The grids joined, without points that nearly coincide with a pole's frequency."""
    omega = merged(*grids, tolerance=1e-10)
    return np.asarray(omega[np.all(np.abs(omega[:, None] - poles) > 1e-6 * poles, axis=1)])
