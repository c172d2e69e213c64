"""The four-block problem for one input and one output: starting poles and lower bounds.

The controllers that meet a bound fill one disc at each frequency.
Dividing by the outer factor of the discs' radius turns the problem into Hankel-norm approximation.
Hankel singular values are unchanged by a conformal map of the unit disc onto itself, so the circle
is sampled evenly in the angle of (1 + w / warp) / (1 - w / warp), with w = (z - 1) / (z + 1). That
spreads out the poles which a short sample time crowds around z = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.discretize.closed_loop.lifting import Lifted, Operator
from zedloop.engine.linalg.matrices import adjoint

# At the floor itself a disc shrinks to a point, and its outer factor does not exist.
ABOVE_FLOOR = 1.01
CIRCLE_POINTS = (512, 2048, 8192)
# The Fourier series has converged when its far terms are this small. The lifting is no more exact.
CONVERGED = 1e-4
# Hankel singular values below this fraction of the largest carry no pole.
RANK = 1e-6
BOUND_PRECISION = 1e-4
# Spare vectors and rounds of subspace iteration. Too few would only make a bound lower.
SPARE, ROUNDS = 8, 3


class Discs:
    """At each frequency, the disc of the values of K for which |J| <= g, for any g above `floor`.

    In bases that start with u and v', K changes only the corner R11 of T. Parrott's theorem then
    gives the disc from the singular values e of R22 and the borders p and q in its basis.
    """

    def __init__(self, lifted: Lifted) -> None:
        U, u = np.linalg.qr(lifted.u, mode="complete")
        V, v = np.linalg.qr(adjoint(lifted.v), mode="complete")
        R = adjoint(U) @ lifted.T @ V
        L, e, Q = np.linalg.svd(R[:, 1:, 1:])
        p, q = (adjoint(L) @ R[:, 1:, :1])[..., 0], (R[:, :1, 1:] @ adjoint(Q))[:, 0]
        self.floor = float(lifted.floor().max())
        self.factor: ComplexArray = u[:, 0, 0] * v[:, 0, 0].conj()
        self._corner, self._squares = R[:, 0, 0], e**2
        self._cross, self._borders = q * e * p, np.abs([p, q]) ** 2

    def scaled(self, g: float) -> tuple[ComplexArray, Array]:
        """The centre and the radius of the disc that holds `factor` times K."""
        w = 1 / (g**2 - self._squares)
        room = (1 - (self._borders * w).sum(axis=2)).clip(0)
        return self._corner + (self._cross * w).sum(axis=1), g * np.sqrt(room[0] * room[1])

    def at(self, g: float) -> tuple[ComplexArray, Array]:
        centre, radius = self.scaled(g)
        return centre / self.factor, radius / np.abs(self.factor)


@dataclass(frozen=True)
class Bounds:
    """Lower bounds on Js or Jp over all stable controllers. Each is at least the one before."""

    parrott: float  # holds even for a controller that is not causal
    causal: float | None = None  # for any order; needs one input and one output
    of_order: float | None = None  # for the order asked for; likewise

    @property
    def highest(self) -> float:
        return max(self.parrott, self.causal or 0.0, self.of_order or 0.0)


def four_block(operator: Operator, order: int, parrott: float) -> tuple[Bounds, ComplexArray]:
    """The bounds, and poles in w: fewer than `order` if more would not help.

    Where the Fourier series does not converge, all bounds are Parrott's.
    """
    h, bounds = operator.loop.h, Bounds(parrott, parrott, parrott)
    sizes = np.abs(np.tanh(operator.loop.poles * h / 2))
    warp = float(np.sqrt(sizes.min() * max(sizes.max(), 1.0)))
    for points in CIRCLE_POINTS:
        angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
        discs = Discs(operator.at(2 / h * np.arctan(warp * np.tan(angles / 2))))
        least = ABOVE_FLOOR * discs.floor
        if not (least and discs.factor.all()):
            return bounds, np.zeros(0, dtype=np.complex128)
        centre, outer = _weighted(discs, least)
        terms = np.abs(_series(centre * outer.conj()))
        converged = terms[points // 4 : 3 * points // 4].max() <= CONVERGED * terms.max()
        if converged:
            break

    def anticausal(g: float) -> float:
        centre, outer = _weighted(discs, g)
        return float(abs(_hankel(_series((centre * outer).conj()), 1)[0][0]))

    def beyond_order(g: float) -> float:
        centre, outer = _weighted(discs, g)
        return float(abs(_hankel(_series(centre * outer.conj()), order + 1)[0][order]))

    of_order = _least_level(beyond_order, least)
    poles = _poles(*_weighted(discs, of_order or least), order)
    if converged:
        # Within 1% of the floor the outer factor is less exact, so that range is tried last.
        nearer = discs.floor * (1 + 10 * BOUND_PRECISION)
        causal = max(parrott, _least_level(anticausal, least) or _least_level(anticausal, nearer))
        bounds = Bounds(parrott, causal, max(causal, of_order))
    return bounds, warp * (poles - 1) / (poles + 1)


def _least_level(size: Callable[[float], float], low: float) -> float:
    """A level just below that at which a falling `size` is 1; or 0, if `low` is not below it."""
    if size(low) <= 1:
        return 0.0
    high = 2 * low
    while size(high) > 1:
        low, high = high, 2 * high
    while high > low * (1 + BOUND_PRECISION):
        middle = (low + high) / 2
        low, high = (middle, high) if size(middle) > 1 else (low, middle)
    return low


def _weighted(discs: Discs, g: float) -> tuple[ComplexArray, ComplexArray]:
    """On the whole circle, the centres and the outer function whose size is 1 / radius."""
    centre, radius = discs.at(g)
    cepstrum = _series(-np.log(np.append(radius, radius[::-1])))
    cepstrum[1:] *= 2
    return np.append(centre, centre[::-1].conj()), np.exp(_values(cepstrum[: len(radius)], radius))


def _series(values: ComplexArray | Array) -> Array:
    """The coefficients of z^-k, from values midway between the roots of unity."""
    lags = np.fft.fftfreq(len(values))
    return np.asarray((np.fft.ifft(values) * np.exp(1j * np.pi * lags)).real)


def _values(series: Array, half: Array | ComplexArray) -> ComplexArray:
    """The inverse of `_series` for a causal series, at twice as many points as `half` has."""
    points = 2 * len(half)
    return np.fft.fft(series * np.exp(-1j * np.pi * np.arange(len(series)) / points), points)


def _hankel(series: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of H[i, j] = series[i + j + 1], and their vectors."""
    size = len(series) // 4
    spectrum = np.fft.rfft(series[1 : 2 * size + 1])[:, None]

    def times(X: Array) -> Array:
        return np.fft.irfft(spectrum * np.fft.rfft(X, 2 * size, axis=0).conj(), axis=0)[:size]

    basis = np.random.default_rng(0).normal(size=(size, min(count + SPARE, size)))
    for _ in range(ROUNDS):
        basis = np.linalg.qr(times(basis))[0]
    values, vectors = np.linalg.eigh(basis.T @ times(basis))
    largest = np.argsort(-np.abs(values))[:count]
    return values[largest], basis @ vectors[:, largest]


def _poles(centre: ComplexArray, outer: ComplexArray, order: int) -> ComplexArray:
    """The stable poles of the best Hankel-norm approximation (Adamjan, Arov and Krein)."""
    target, half = centre * outer.conj(), centre[: len(centre) // 2]
    values, vectors = _hankel(_series(target), order + 1)
    order = min(order, int(np.sum(np.abs(values) > RANK * abs(values[0]))))
    if not order:
        return centre[:0]
    x = _values(vectors[:, order], half)
    error = values[order] * _values(np.array([0.0, 1.0]), half) * x / x.conj()
    modes = _hankel(_series((target - error) / outer.conj()), order)[1]
    poles = np.linalg.eigvals(np.linalg.lstsq(modes[:-1], modes[1:])[0]).astype(np.complex128)
    return poles[np.abs(poles) < 1]
