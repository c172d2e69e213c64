"""A continuous rational model of a frequency response, so that it can stand in a loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial as poly

from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import Band, gains, levelling
from zedloop.engine.fitting.integrators import (
    SERIES_NOISE,
    channel_sizes,
    integrator_chain,
    series_at_zero,
)
from zedloop.engine.fitting.least_squares import Target, least_squares, padded, spacing
from zedloop.engine.fitting.loewner import Pencil, thinned
from zedloop.engine.fitting.unstable_poles import refuse_hidden_growth
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.modes import split
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    ComplexArray,
    StateSpace,
    balanced,
    parallel,
    static,
)
from zedloop.engine.models.unstable_roots import unstable

ORDERS = (*range(9), 10, 12, 15, 18, 22, 27, 33, 40, 50, 60)
# The search goes at least this far before it gives up on more states.
PATIENCE = 12
# A fit this close moves no margin in its fourth digit.
CLOSE = 2e-5
# Errors count relative to the gain, down to this share of its peak. Below lie noise and no margins.
FAINT = 1e-2
# Beyond the band, in multiples of it, where the fit must not run wild; and its fastest pole.
BEYOND = np.geomspace(1.05, 200, 48)
FASTEST = 100.0
# Resonances are looked for up to half this many times the band.
SCANNED = 40.0
# How far the fit may rise there above the model, and the ever firmer pulls that hold it down.
OVERSHOOT = 2.0
PULLS = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)
# A response is called unstable if stable fits miss it by this much, and others do this much better.
MISSED, BETTER = 0.01, 3.0


@dataclass(frozen=True)
class Fit:
    """A rational model, and its largest error in the band as a share of the gain there."""

    model: StateSpace
    error: float


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What must be carried over exactly: integrators, and the DC gain of the rest."""

    chain: StateSpace
    dc: Array
    noise: float = 0.0  # how far measured data scatters, as a share of its peak


def fit_continuous(model: FrequencyModel, band: float, order: int | None = None) -> Fit:
    """The model from 0 to `band` rad/s, with at most `order` states; by default as few as serve.

    The fit is stable but for the model's integrators, and keeps its input delay as a delay. The
    band grows to hold a resonance that stands out beyond it, since a sampler would alias that.
    """
    if not 0 < band < math.inf:
        raise DesignError(f"the band is {band:g} rad/s", "Give a frequency above 0.")
    traced = Band(replace(model, delay=0.0), _past_resonances(model, band))
    data = _Data(traced)
    chain = anatomy(traced).chain
    most = ORDERS[-1] if order is None else order - chain.states
    if most < 0:
        raise DesignError(
            f"order {order} has no room for the model's {chain.states} integrators",
            f"Give an order of at least {chain.states}.",
            "order",
        )
    rest = data.fit(data.values - Response(chain)(data.omega), most, _rolls_off(traced))
    fitted = balanced(parallel(chain, rest))
    omega = data.omega
    if not traced.measured:
        omega = np.linspace(omega[:-1], omega[1:], 4).ravel()
    values = traced.response(omega)
    misses = gains((Response(fitted)(omega) - values) / data.sizes) / data.scale(omega, values)
    return Fit(replace(fitted, delay=model.delay), float(misses.max()))


def _past_resonances(model: FrequencyModel, band: float) -> float:
    if model.frequencies is not None:
        return band
    omega = band * np.geomspace(0.5, SCANNED, 4000)
    with np.errstate(all="ignore"):
        values = model.function(1j * omega)
    sizes = gains(np.where(np.isfinite(values), values, 0))
    # Peaks that recur to the end of the scan are a delay's ripple, which no band would hold.
    around = sizes[(omega <= band) | (omega > SCANNED / 2 * band)].max()
    return max(band, 1.3 * float(omega[sizes > OVERSHOOT * around].max(initial=0.0)))


def anatomy(band: Band) -> Anatomy:
    """Of a frequency model. Refuses one whose response shows that it is unstable or anticausal."""
    model = band.model
    assert isinstance(model, FrequencyModel)
    q, noise, speed = model.integrators, 0.0, band.omega[0]
    if not (model.proven_stable or band.measured):
        refuse_hidden_growth(band)
    if not band.measured:
        series, speed = series_at_zero(model, band.top)
    if not model.proven_stable:
        data = _Data(band)
        # Times (s / (s + top))^q the response is finite, and its series at 0 gives the chain's.
        level = levelling(data.omega, band.top, q)
        fitted = data.checked_fit(level)
        if band.measured:
            misses = gains(Response(fitted)(data.omega) / level - data.values)
            noise = float((misses * band.weight(data.omega)).max() / (band.peak or 1.0))
            series = _series(fitted, q, band.top)
            # An integrator that hardly shows in its entry at the lowest frequency is scatter.
            there = np.abs(series[:q]) / speed ** np.arange(q, 0, -1)[:, None, None]
            series[:q][there < (MISSED + 4 * min(noise, 0.05)) * np.abs(data.values[0])] = 0.0
    # Directions weaker than the scatter are no integrators, but one of 5% is, whatever the scatter.
    weakest = min(max(noise, 5 * CLOSE), 0.05) if band.measured else SERIES_NOISE
    chain = integrator_chain(series[:q], speed, weakest)
    return Anatomy(chain, series[q], noise)


def _series(levelled: StateSpace, q: int, top: float) -> Array:
    """The first q + 1 Taylor coefficients of the model times (s + top)^q."""
    terms, reached = [], levelled.B
    for k in range(q + 1):
        reached = np.asarray(np.linalg.solve(levelled.A, reached), dtype=np.float64)
        terms.append(levelled.D * (k == 0) - levelled.C @ reached)
    factor = poly.polypow([top, 1.0], q)
    return np.array([sum(factor[k - i] * terms[i] for i in range(k + 1)) for k in range(q + 1)])


def _rolls_off(band: Band) -> bool:
    """Whether the gain is on its way to 0 at the highest frequencies known."""
    assert isinstance(band.model, FrequencyModel)
    if band.model.frequencies is not None:
        omega = band.model.frequencies[band.model.frequencies > 0]
        sizes = gains(band.response(omega))
        last = np.median(sizes[omega >= omega[-1] / 1.5])
        earlier = sizes[omega <= omega[-1] / 2.5][-max(np.sum(omega >= omega[-1] / 2.5), 3) :]
        return bool(last < 0.65 * np.median(earlier) or last < FAINT * band.peak)
    with np.errstate(all="ignore"):
        far = np.abs(band.model.function(1j * band.top * np.geomspace(1e5, 1e6, 7)))
    return bool(np.nan_to_num(far).max() < FAINT * gains(band.values[-16:]).max())


class _Data:
    """A response without its input delay, and the weights that make errors relative."""

    def __init__(self, band: Band) -> None:
        self.band, self.omega = band, band.omega
        self.values = band.values * np.exp(1j * band.omega * band.model.delay)[:, None, None]
        weighted = np.abs(self.values) * band.weight(self.omega)[:, None, None]
        self.rows, self.columns = channel_sizes(weighted.max(axis=0))
        self.sizes = self.rows * self.columns
        self.shares = np.sqrt((spacing(self.omega) + spacing(np.log(self.omega))) / 2)
        if band.measured:  # each measurement is worth as much as any other
            self.shares = np.full(len(self.omega), len(self.omega) ** -0.5)

    def scale(self, omega: Array, values: ComplexArray) -> Array:
        return np.maximum(gains(values / self.sizes), FAINT / self.band.weight(omega))

    def fit(self, values: ComplexArray, most: int, rolls_off: bool) -> StateSpace:
        weight = 1 / self.scale(self.omega, self.values)
        return self._chosen(self._target(values, weight, rolls_off), most)[0]

    def checked_fit(self, level: ComplexArray) -> StateSpace:
        """The stable fit of the response times `level`, unless only an unstable one follows it."""
        weight = 1 / (self.scale(self.omega, self.values) * gains(level))
        target = self._target(self.values * level, weight, rolls_off=False)
        enough = CLOSE if self.band.measured else MISSED / BETTER
        fitted, missed = self._chosen(target, ORDERS[-1], enough)
        if missed > MISSED / BETTER:
            for free, cost, _ in self._ladder(
                replace(target, stable=False), max(fitted.states + 4, PATIENCE)
            ):
                poles = free.poles()
                growing = poles[(poles.real > 0) & (poles.imag >= 0) & (np.abs(poles) < 2)]
                if BETTER * cost < missed and growing.size:
                    raise unstable(
                        list(growing[np.argsort(np.abs(growing))][:3] * self.band.top),
                        "no stable, causal model follows this response, but an unstable one does",
                    )
        return fitted

    def _target(self, values: ComplexArray, weight: Array, rolls_off: bool) -> Target:
        points = self.omega / self.band.top
        return Target(points, values / self.sizes, weight, FASTEST, rolls_off=rolls_off)

    def _chosen(self, target: Target, most: int, enough: float = CLOSE) -> tuple[StateSpace, float]:
        """The smallest model that is close, or past which more states buy too little."""
        count, p, m = target.values.shape
        numbers, tried = 2 * count * p * m, []
        # Schwarz's criterion keeps states from being spent on noise.
        price = (p + m) * math.log(numbers) / numbers if self.band.measured else 2e-3
        for model, cost, worst in self._ladder(target, most):
            score = -math.inf if worst <= enough else math.log(cost + 1e-300) + price * model.states
            tried.append((score, model, cost))
            best = int(np.argmin([score for score, *_ in tried]))
            if worst <= enough or (model.states >= PATIENCE and len(tried) - best > 4):
                break
        _, model, cost = tried[best]
        top = self.band.top
        B, C = model.B * self.columns * top, model.C * self.rows
        return StateSpace(model.A * top, B, C, model.D * self.sizes), cost

    def _ladder(self, target: Target, most: int) -> Iterator[tuple[StateSpace, float, float]]:
        """Fits of rising order in s / top, each with its root-mean-square and largest error."""
        count, p, m = target.values.shape
        weight, few = target.weight * self.shares, thinned(count, 240)
        angles = 2 * np.arctan(target.points[few])
        pencil = Pencil(angles, target.values[few], np.sqrt(spacing(angles) * target.weight[few]))
        ceiling = max(gains(target.values[target.points >= target.points[-1] / 2]).max(), CLOSE)
        ceiling = max(ceiling, self._highest_beyond())
        guarded = replace(
            target,
            points=np.append(target.points, BEYOND),
            values=np.concatenate([target.values, np.zeros((len(BEYOND), p, m))]),
        )
        most = min(most, count * min(p, m) // 2)
        model = static(np.zeros((p, m)))
        for order in sorted({most, *(order for order in ORDERS if order < most)}):
            starts = [padded(model, order, 0.3), *_interpolants(pencil, order)]
            for pull in PULLS:
                pulled = np.append(
                    weight, np.full(len(BEYOND), pull / ceiling / len(BEYOND) ** 0.5)
                )
                basis, _ = least_squares(starts, guarded, pulled, steps=12)
                X, error = basis.solve(guarded.factors(pulled))
                model, sizes = basis.realise(X), gains(error)
                if sizes[count:].max() <= OVERSHOOT * ceiling or not target.stable:
                    break
                starts = [model]
            misses = sizes[:count] * target.weight
            yield model, float(np.linalg.norm(misses * self.shares)), float(misses.max())

    def _highest_beyond(self) -> float:
        model = self.band.model
        assert isinstance(model, FrequencyModel)
        omega = BEYOND * self.band.top if model.frequencies is None else model.frequencies
        with np.errstate(all="ignore"):
            values = model.function(1j * np.append(omega[omega > self.band.top], self.band.top))
        return float(gains(np.where(np.isfinite(values), values, 0) / self.sizes).max())


def _interpolants(pencil: Pencil, order: int) -> Iterator[StateSpace]:
    """The pencil spends a state on feedthrough, as a pole near w = 1: one more, less that pole."""
    yield from pencil.models(order)
    for model in pencil.models(order + 1):
        rest = split(model, _spare)[1]
        if rest.states == order:
            yield rest


def _spare(poles: ComplexArray) -> AnyArray:
    distances = np.where(poles.imag == 0, np.abs(poles - 1), np.inf)
    return np.asarray((np.arange(len(poles)) == np.argmin(distances)) & (poles.imag == 0))
