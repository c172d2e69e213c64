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

from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.integrators import UNDAMPED, chain_length, series_at_zero
from zedloop.engine.models.frequency import Response, continuous_poles, frequency_grid
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.modes import split_integrators
from zedloop.engine.models.state_space import AnyArray, Array, ComplexArray, StateSpace

TimeInvariant = StateSpace | FrequencyModel

# The share of Nyquist over which a pole on the axis fades the weight: loops cross over above it.
FADE = 0.01
EVEN_POINTS = 128
# A response is traced until a midpoint lies this near the chord, relative to the gain there.
TRACED = 0.02
# Gains below this share of the peak are traced no more finely than that share.
FAINT = 1e-3
MOST_POINTS = 4000


def discretization_error(model: TimeInvariant, discrete: StateSpace) -> float:
    """The error in percent, from 0 up to and including Nyquist."""
    if discrete.sample_time is None or discrete.D.shape != (model.outputs, model.inputs):
        raise DesignError(
            "the second model is no discretisation of the first",
            "Give a sampled model with the same inputs and outputs.",
        )
    return 100 * Band(model, nyquist(discrete.sample_time)).error(discrete)


def error_floor(model: TimeInvariant, h: float) -> float:
    """The error in percent that no sampled model beats, since every one is real at Nyquist."""
    return 100 * Band(model, nyquist(h)).floor


def nyquist(h: float) -> float:
    if not 0 < h < math.inf:
        raise DesignError(f"the sample time is {h:g} s", "Give one above 0.", "sample_time")
    return math.pi / h


def hold(omega: Array, h: float) -> AnyArray:
    """R(j omega), shaped to multiply a response."""
    return (np.sinc(omega * h / (2 * np.pi)) * np.exp(-0.5j * omega * h))[:, None, None]


def levelling(omega: Array, corner: float, integrators: int) -> AnyArray:
    """(s / (s + corner))^integrators, which leaves a response that it multiplies finite at 0."""
    return np.asarray((1j * omega / (1j * omega + corner)) ** integrators)[:, None, None]


def gains(values: AnyArray) -> Array:
    """The 2-norm at each point."""
    if min(values.shape[1:]) == 1:
        return np.asarray(np.sqrt((values.real**2 + values.imag**2).sum(axis=(1, 2))))
    return np.asarray(np.linalg.svd(values, compute_uv=False)[:, 0], dtype=np.float64)


class Band:
    """A continuous model from 0 to `top` rad/s: frequencies that trace it, its weight and peak."""

    def __init__(self, model: TimeInvariant, top: float) -> None:
        self.model, self.top = model, top
        self.measured = isinstance(model, FrequencyModel) and model.frequencies is not None
        self.undamped = np.zeros(0)
        self.response: Callable[[Array], ComplexArray]
        if isinstance(model, FrequencyModel):
            self.response, self.integrators = model, model.integrators
            self.omega = model.measured_up_to(top) if self.measured else self._traced(model)
        elif model.sample_time is not None:
            raise DesignError("the model is sampled already", "Give a continuous one.")
        else:
            chain, rest = split_integrators(model)
            poles, parts = rest.poles(), [Response(rest), *[Response(chain)] * bool(chain.states)]
            self.response = lambda omega: np.sum([part(omega) for part in parts], axis=0)
            self.integrators, self.undamped = chain_length(chain, model), _undamped(poles, top)
            self.omega = self._grid(poles, 0.01 * np.abs(poles).min(initial=FADE * top))
        self.values = self.response(self.omega)
        self.peak = self._highest(lambda w: self.weight(w) * gains(self.response(w)), self.omega)

    def weight(self, omega: Array) -> Array:
        return self._fading(omega, np.append(self.undamped, np.zeros(self.integrators)))

    def local_gain(self, omega: Array) -> Array:
        """The gain for errors to be relative to, by rising frequency: notches and tails filled."""
        sizes = gains(self.response(omega))
        filled = np.maximum(sizes, 0.1 * np.maximum.accumulate(sizes[::-1])[::-1])
        return np.asarray(np.maximum(filled, FAINT * self.peak / self.weight(omega)))

    def _fading(self, omega: Array, poles: Array) -> Array:
        gaps = np.abs(omega[:, None] - poles)
        return np.asarray((gaps / np.hypot(gaps, FADE * self.top)).prod(axis=1))

    @property
    def floor(self) -> float:
        """R is imaginary at Nyquist, so the real part of G there is beyond any real Gd."""
        edge = np.array([self.top * (1 - UNDAMPED * bool(self.undamped.size))])
        lost = self.weight(edge) * gains(self.response(edge).real.astype(np.complex128))
        return float(lost[0] / self.peak) if self.peak else 0.0

    def error(self, discrete: StateSpace) -> float:
        """The discretisation error as a share of the peak."""
        h, poles = math.pi / self.top, continuous_poles(discrete)
        parts = [Response(discrete)]
        if self.integrators:
            parts = [Response(part) for part in split_integrators(discrete)]
        # A method that moves an undamped pole leaves a second infinite peak beside the first.
        moved = _undamped(poles, self.top) if self.undamped.size else self.undamped

        def misfit(omega: Array) -> Array:
            fading = self._fading(omega, np.append(moved, np.zeros(self.integrators)))
            held = hold(omega, h) * np.sum([part(omega) for part in parts], axis=0)
            return np.minimum(self.weight(omega), fading) * gains(self.response(omega) - held)

        omega = self.omega
        if not self.measured:
            ripples = abs(self.model.delay - discrete.delay) / h + discrete.states
            even = np.linspace(0, self.top, min(int(4 * ripples), MOST_POINTS) + 2)[1:]
            resonant = frequency_grid(poles, omega[0], self.top, per_decade=1)
            omega = _apart(np.concatenate([omega, even, resonant]), np.append(moved, self.undamped))
            if not self.integrators:
                omega = np.append(1e-6 * omega[0], omega)
        worst = self._highest(misfit, omega)
        return worst / self.peak if self.peak else (math.inf if worst else 0.0)

    def _grid(self, poles: ComplexArray, low: float) -> Array:
        even = np.linspace(0, self.top, EVEN_POINTS + 1)[1:]
        # Around an undamped pole the weighted response changes over the width of the fade.
        poles = np.where(np.isin(poles.imag, self.undamped), poles - FADE * self.top / 4, poles)
        grid = np.append(frequency_grid(poles, low, self.top, per_decade=12), even)
        return _apart(grid, self.undamped)

    def _traced(self, model: FrequencyModel) -> Array:
        """With no poles to go by, halve each interval over which the response bends."""
        bare = replace(model, delay=0.0)
        reach = min(series_at_zero(model, self.top)[1], FADE * self.top)
        omega = self._grid(np.zeros(0, dtype=np.complex128), reach / 10)

        def levelled(w: Array) -> ComplexArray:
            return np.asarray(bare(w) * levelling(w, FADE * self.top, self.integrators))

        values = levelled(omega)
        # Near a branch point no series holds, yet the response settles.
        settled = gains(values - values[0]) <= FAINT * gains(values[:1])
        first = max(int(np.argmin(settled & (omega < FAINT * self.top))) - 1, 0)
        omega, values = omega[first:], values[first:]
        open_ = np.arange(len(omega) - 1)
        while open_.size and len(omega) < MOST_POINTS:
            # Off centre, so that a ripple in step with the grid still shows.
            middle = 0.53 * omega[open_] + 0.47 * omega[open_ + 1]
            found = levelled(middle)
            bend = gains(found - 0.53 * values[open_] - 0.47 * values[open_ + 1])
            bent = bend > TRACED * np.maximum(gains(found), FAINT * np.abs(values).max())
            bent &= middle - omega[open_] > UNDAMPED * middle
            at = open_[bent] + 1
            omega, values = (
                np.insert(omega, at, middle[bent]),
                np.insert(values, at, found[bent], 0),
            )
            at = at + np.arange(len(at))
            open_ = np.sort(np.append(at - 1, at))
        return omega

    def _highest(self, function: Callable[[Array], Array], omega: Array) -> float:
        """The maximum on the grid, after closing in on its highest peaks."""
        values = function(omega)
        best = float(values.max())
        if self.measured:
            return best
        padded = np.pad(values, 1)
        peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        peaks = peaks[np.argsort(-values[peaks])[:8]]
        low, high = omega[np.maximum(peaks - 1, 0)], omega[np.minimum(peaks + 1, len(omega) - 1)]
        for _ in range(3):
            points = np.linspace(low, high, 14, axis=1)
            values = function(points.ravel()).reshape(points.shape)
            best, at, rows = max(best, float(values.max())), values.argmax(axis=1), range(len(low))
            low, high = points[rows, np.maximum(at - 1, 0)], points[rows, np.minimum(at + 1, 13)]
        return best


def _undamped(poles: ComplexArray, top: float) -> Array:
    on_axis = np.abs(poles.real) <= UNDAMPED * poles.imag
    return poles.imag[on_axis & (poles.imag > UNDAMPED * top) & (poles.imag <= top * (1 + FADE))]


def _apart(omega: Array, poles: Array) -> Array:
    """Sorted frequencies, with none all but equal to the next or to a pole."""
    omega = np.unique(omega)
    omega = omega[np.append(np.diff(omega) > 1e-10 * omega[1:], True)]
    return np.asarray(omega[np.all(np.abs(omega[:, None] - poles) > 1e-6 * poles, axis=1)])
