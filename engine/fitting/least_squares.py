"""Fitting a stable model in w to weighted frequency data, by least squares.

With A and B fixed, C and D enter linearly. Changing A to A + B K reaches every nearby set of poles
and input directions, so a Gauss-Newton step in K moves them without a modal form.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from zedloop.engine.fitting.discretization_error import gains
from zedloop.engine.models.frequency import Resolvent, Response
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    ComplexArray,
    StateSpace,
    balanced,
    parallel,
)

# A peak narrower than this share of the local spacing could hide between the points.
NARROWEST = 0.25
# Combinations of states weaker than this could only enter with huge, cancelling coefficients.
DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Target:
    """Values (points, outputs, inputs) at w = j points, whose error counts `weight` times.

    Poles lie between `slowest` and `fastest`, and on either side if `stable` is false. `dc` pins
    the gain at w = 0, and `rolls_off` makes D zero.
    """

    points: Array
    values: ComplexArray
    weight: Array
    fastest: float
    dc: Array | None = None
    rolls_off: bool = False
    stable: bool = True
    slowest: float = 0.0

    def misfit(self, model: StateSpace) -> Array:
        return gains(Response(model)(self.points) - self.values)

    def factors(self, weight: Array) -> AnyArray:
        """Scalar weights as the matrices that multiply the error from the right."""
        return weight[:, None, None] * np.eye(self.values.shape[2], dtype=np.complex128)


class Basis:
    """The responses that C and D can combine, for one A and B."""

    def __init__(self, model: StateSpace, target: Target) -> None:
        A, B, (count, _, m) = model.A, model.B, target.values.shape
        self.model, self.target, eye = model, target, np.eye(model.states)
        self.states = np.zeros((count, 0, m), dtype=np.complex128)
        if model.states:
            self.states = Resolvent(A, B, eye).product(eye, 1j * target.points, B)
        self.columns, self.wanted = self.states, target.values
        if target.dc is not None:
            self.at_rest = -np.linalg.solve(A, B)
            self.columns, self.wanted = self.states - self.at_rest, target.values - target.dc
        elif not target.rolls_off:
            self.columns = np.hstack([self.states, np.broadcast_to(np.eye(m), (count, m, m))])

    def solve(self, factors: ComplexArray) -> tuple[Array, ComplexArray]:
        """The coefficients that minimise the sum of |error factors|^2, and that error."""
        M, b = _rows(self.columns, factors), _rows(self.wanted, factors)
        X = _least_squares(M, b).T
        return X, self.error(X)

    def error(self, X: Array) -> ComplexArray:
        return np.tensordot(X, self.columns, (1, 1)).transpose(1, 0, 2) - self.wanted

    def pole_slopes(self, X: Array) -> ComplexArray:
        """How the response changes with each entry of K: (points, outputs, inputs, entries)."""
        C, (count, p, m) = X[:, : self.model.states], self.wanted.shape
        slopes = np.einsum("npa,nim->npmai", C @ self.states, self.states)
        if self.target.dc is not None:
            slopes -= np.einsum("pa,im->pmai", C @ self.at_rest, self.at_rest)
        return np.asarray(slopes.reshape(count, p, m, -1), dtype=np.complex128)

    def coefficients(self) -> Array:
        """The model's own C and D, as `solve` would give them."""
        return np.hstack([self.model.C, self.model.D])[:, : self.columns.shape[1]]

    def realise(self, X: Array) -> StateSpace:
        C, D = X[:, : self.model.states], X[:, self.model.states :]
        if self.target.dc is not None:
            D = self.target.dc - C @ self.at_rest
        elif self.target.rolls_off:
            D = np.zeros_like(self.model.D)
        return replace(self.model, C=C, D=D)

    def relocated(self, factors: ComplexArray) -> "Basis":
        """The basis after a step that lowers the least-squares cost; itself if none does."""
        (n, m), (X, error) = self.model.B.shape, self.solve(factors)
        if n == 0:
            return self
        cost = np.linalg.norm(error @ factors)
        slopes = np.einsum("npmk,nmq->nqpk", self.pole_slopes(X), factors)
        slopes = slopes.reshape(len(factors) * m, -1)
        J, Q = np.vstack([slopes.real, slopes.imag]), _range(_rows(self.columns, factors))
        J = (J - Q @ (Q.T @ J)).reshape(-1, m * n)
        sizes = np.linalg.norm(J, axis=0) + np.finfo(float).tiny
        J /= sizes
        curvature, V = np.linalg.eigh(J.T @ J)
        pull = V.T @ (J.T @ _rows(error, factors).ravel())
        for damping, length in ((1e-13, 1.0), (1e-8, 0.5), (1e-4, 0.3), (1e-1, 0.3)):
            K = -length * (V @ (pull / (np.abs(curvature) + damping)) / sizes).reshape(m, n)
            model = replace(self.model, A=self.model.A + self.model.B @ K)
            trial = Basis(tamed(model, self.target), self.target)
            if np.linalg.norm(trial.solve(factors)[1] @ factors) < cost:
                return trial
        return self


def _rows(values: AnyArray, factors: ComplexArray) -> Array:
    """(points, k, inputs), weighted, as real rows of k numbers."""
    weighted = values * factors if factors.shape[1] == 1 else values @ factors
    rows = weighted.transpose(0, 2, 1).reshape(len(values) * values.shape[2], values.shape[1])
    return np.vstack([rows.real, rows.imag])


def _least_squares(M: Array, b: Array) -> Array:
    if M.shape[1] == 0:
        return np.zeros((0, b.shape[1]))
    sizes = np.sqrt(np.einsum("ij,ij->j", M, M)) + np.finfo(float).tiny
    solved = linalg.lstsq(M / sizes, b, DEPENDENT, lapack_driver="gelsy", check_finite=False)
    return np.asarray(solved[0] / sizes[:, None], dtype=np.float64)


def _range(M: Array) -> Array:
    return np.asarray(np.linalg.qr(M)[0], dtype=np.float64)


def tamed(model: StateSpace, target: Target) -> StateSpace:
    """The model in Schur form, with every pole stable and wide enough for the data to show it."""
    if model.states == 0:
        return model
    model = balanced(model)
    T, Q = (np.asarray(M, dtype=np.float64) for M in linalg.schur(model.A))
    edges = np.append(-target.points[0], target.points[target.points < 1e3 * target.fastest])
    i = 0
    while i < len(T):
        size = 2 if i + 1 < len(T) and T[i + 1, i] else 1
        block = T[i : i + size, i : i + size]
        turn = np.sqrt(abs(block[0, 1] * block[1, 0])) if size == 2 else 0.0
        shrink = target.fastest / max(np.hypot(block[0, 0], turn), target.fastest)
        block *= shrink
        at = min(int(np.searchsorted(edges, turn * shrink)), len(edges) - 1)
        gap = max(edges[at] - edges[at - 1], turn * shrink - edges[at])
        side = -1.0 if target.stable else np.copysign(1.0, block[0, 0])
        width = max(abs(block[0, 0]), NARROWEST * gap, target.slowest - turn)
        np.fill_diagonal(block, side * width)
        i += size
    return StateSpace(T, Q.T @ model.B, model.C @ Q, model.D)


def padded(model: StateSpace, order: int, speed: float = 1.0) -> StateSpace:
    """The model with further real poles around `speed`, as yet unseen at the output."""
    extra, (p, m) = order - model.states, model.D.shape
    poles = -speed * np.geomspace(0.5, 2.0, extra + 2)[1:-1]
    B = np.random.default_rng(0).uniform(0.5, 1.5, (extra, m)) * np.where(
        np.arange(extra)[:, None] % m == np.arange(m), 1.0, 0.1
    )
    return parallel(model, StateSpace(np.diag(poles), B, np.zeros((p, extra)), np.zeros((p, m))))


def least_squares(
    starts: list[StateSpace], target: Target, weight: Array, steps: int
) -> tuple[Basis, float]:
    """The best of the starts after at most `steps` moves of its poles, and its weighted misfit."""
    factors = target.factors(weight)

    def cost(basis: Basis) -> float:
        return float(np.linalg.norm(basis.solve(factors)[1] @ factors))

    basis = min((Basis(tamed(start, target), target) for start in starts), key=cost)
    best = cost(basis)
    for _ in range(steps):
        basis, before = basis.relocated(factors), best
        best = cost(basis)
        if best > 0.99 * before:
            break
    return basis, best


def spacing(points: Array) -> Array:
    """Each point's share of the span."""
    widths = np.gradient(points)
    return np.asarray(widths / widths.sum(), dtype=np.float64)
