"""The minimax fit: Newton's method on an ever sharper smooth maximum of the error.

With u the squared singular values of the weighted error over the cap, at all points, it minimises

    log(exp(beta) + sum exp(beta u)) + CARE sum |care error|^2 / (that sum at the start)

for rising beta. This is convex in C and D. The first term stops pulling once the error is under
the cap, and from there the second spends what freedom is left.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zedloop.engine.fitting.discretization_error import gains
from zedloop.engine.fitting.least_squares import Basis, Target, tamed
from zedloop.engine.models.state_space import AnyArray, Array, ComplexArray, StateSpace

CARE = 2.0
STEPS = 16
# A step that gains less than this ends its stage: the maximum is then right to about 1 / beta.
SETTLED = 0.03
# Points this far below the maximum, in units of 1 / beta, add no curvature worth the work.
ACTIVE = 100.0
# Nor do terms below this share of the largest.
FELT = 1e-5
# The weight of a logarithmic barrier's curvature, which keeps steps clear of the other points.
CAUTION = 0.03
# Past this many products a point for the curvature, only C and D move: least squares has placed
# the poles, and so many leave little to gain.
MOST_WORK = 20_000
# Relative curvature added in every direction, which holds back huge, cancelling coefficients.
DAMPING = 1e-11


def minimax(
    model: StateSpace, target: Target, care: Array, cap: float, sharpness: Sequence[float]
) -> StateSpace:
    """The fit of least weighted error or, once that is down to `cap`, of least `care` error."""
    basis = Basis(model, target)
    X = basis.coefficients()
    if X.size == 0:
        return basis.realise(X)
    for sharp in sharpness:
        cost = _Cost(basis.error(X), target.weight / cap, care, sharp)
        moving = model.states > 0 and model.D.size * (X.size + model.B.size) ** 2 <= MOST_WORK
        for _ in range(STEPS):
            basis, X, gained = _step(basis, X, cost, moving)
            if gained < SETTLED:
                if not moving:
                    break
                moving = False  # a pole at its bound can block a step that C and D could take
    return basis.realise(X)


class _Cost:
    def __init__(self, error: ComplexArray, weight: Array, care: Array, sharp: float) -> None:
        self.weight, care = weight[:, None, None], care[:, None, None]
        self.beta = sharp / max(self._squares(error)[0].max(), 1.0)
        self.care = care * np.sqrt(CARE) / max(float(np.linalg.norm(care * error)), 1e-3)

    def _squares(self, error: ComplexArray) -> tuple[Array, AnyArray]:
        E = self.weight * error
        if E.shape[2] == 1:
            return (E.real**2 + E.imag**2).sum(axis=1), np.ones((len(E), 1, 1))
        values, V = np.linalg.eigh(E.conj().transpose(0, 2, 1) @ E)
        return np.asarray(values, dtype=np.float64), V

    def _soft_maximum(self, u: AnyArray) -> float:
        top = max(u.max(), 1.0)
        total = np.exp(self.beta * (1 - top)) + np.exp(self.beta * (u - top)).sum()
        return float(self.beta * top + np.log(total))

    def __call__(self, error: ComplexArray) -> float:
        E = self.weight * error
        u = gains(E) ** 2 if E.shape[2] == 1 else np.linalg.eigvalsh(E.conj().mT @ E)
        return self._soft_maximum(u) + float(np.linalg.norm(self.care * error) ** 2)

    def newton(self, error: ComplexArray, slopes: "_Slopes") -> tuple[Array, float]:
        """The step, and the gain that it promises."""
        u, V = self._squares(error)
        shares = np.exp(self.beta * u - self._soft_maximum(u))
        gaps = self._soft_maximum(u) - self.beta * u
        on = gaps[:, -1] < ACTIVE
        on[np.argmax(u[:, -1])] = True
        u, V, shares, beta = u[on], V[on], shares[on], self.beta
        E = (self.weight * error)[on] @ V
        J = V.transpose(0, 2, 1)[:, None] @ slopes.at(on) * self.weight[on, None]
        half = (E.conj().transpose(0, 2, 1) @ J.reshape(*J.shape[:2], -1)).reshape(
            len(E), -1, *J.shape[2:]
        )
        changes = half + half.conj().transpose(0, 2, 1, 3)  # of E* E, in its own eigenvectors
        pull = beta * np.einsum("na,naak->k", shares, changes).real
        # The divided differences of the shares give the curvature of a trace of exponentials.
        apart = np.maximum(beta * np.abs(u[:, :, None] - u[:, None]), 1e-12)
        bends = (
            beta**2 * np.maximum(shares[:, :, None], shares[:, None]) * -np.expm1(-apart) / apart
        )
        # An exponential gives no sign of a point until a step has run into it; a barrier does.
        bends += np.eye(u.shape[1]) * (CAUTION * (beta / (1 + gaps[on])) ** 2)[:, None]
        low_pull, low_H = slopes.normal_equations(self.care, error)
        # Of a Hermitian change one triangle serves, and most singular values are far from the top.
        bends = np.triu(bends) + np.triu(bends, 1)
        felt, held = bends > FELT * bends.max(), shares > FELT * shares.max()
        H = _gram(changes[felt] * np.sqrt(bends[felt])[:, None]) - np.outer(pull, pull) + 2 * low_H
        H += 2 * beta * _gram(J.transpose(0, 2, 1, 3)[held] * np.sqrt(shares[held])[:, None, None])
        gradient = pull + 2 * low_pull
        sizes = np.sqrt(np.abs(H.diagonal())) + 1e-150
        scaled = H / sizes / sizes[:, None] + DAMPING * np.eye(len(H))
        step = -np.linalg.solve(scaled, gradient / sizes) / sizes
        return step, float(-step @ gradient / 2)


class _Slopes:
    """How the error changes with the entries of X = [C D] and, if the poles move, of K."""

    def __init__(self, basis: Basis, X: Array, moving: bool) -> None:
        self.columns, self.eye = basis.columns.transpose(0, 2, 1), np.eye(len(X))
        self.poles = basis.pole_slopes(X) if moving else np.zeros((*basis.wanted.shape, 0))

    def at(self, points: AnyArray) -> ComplexArray:
        """Shaped (points, outputs, inputs, unknowns)."""
        linear = self.eye[:, None, :, None] * self.columns[points, None, :, None]
        return np.concatenate([linear.reshape(*linear.shape[:3], -1), self.poles[points]], axis=3)

    def normal_equations(self, weight: Array, error: ComplexArray) -> tuple[Array, Array]:
        """J* e and J* J for weighted least squares, in which every output has the same columns."""
        columns, poles = weight * self.columns, weight[..., None] * self.poles
        both = np.concatenate([poles, (weight * error)[..., None]], axis=3)
        cross = np.tensordot(both, columns.conj(), ((0, 2), (0, 1))).real
        cross = cross.transpose(0, 2, 1).reshape(-1, both.shape[3])
        whole = np.block([[np.kron(self.eye, _gram(columns)), cross], [cross.T, _gram(both)]])
        return whole[:-1, -1], whole[:-1, :-1]


def _gram(slopes: AnyArray) -> Array:
    rows = slopes.reshape(-1, slopes.shape[-1])
    real = np.vstack([rows.real, rows.imag])
    return np.asarray(real.T @ real, dtype=np.float64)


def _step(basis: Basis, X: Array, cost: _Cost, moving: bool) -> tuple[Basis, Array, float]:
    """One Newton step, shortened until it gains, and what there was to gain."""
    error, target = basis.error(X), basis.target
    (step, promised), before = cost.newton(error, _Slopes(basis, X, moving)), cost(error)
    for length in 0.3 ** np.arange(4 if moving else 12):
        trial, Y = basis, X + length * step[: X.size].reshape(X.shape)
        if moving:
            model = basis.realise(Y)
            K = length * step[X.size :].reshape(model.B.T.shape)
            trial = Basis(tamed(replace(model, A=model.A + model.B @ K), target), target)
            Y = trial.coefficients()
        gained = before - cost(trial.error(Y))
        if gained > 0:
            return trial, Y, gained if moving else promised
    return basis, X, 0.0
