"""The minimax fit: Newton's method on an ever sharper smooth maximum of the error.

With u the squared singular values of the weighted error over the cap, at all points, it minimises

    log(exp(beta) + sum exp(beta u)) + SECONDARY sum |secondary error|^2 / (that sum at the start)

for rising beta. This is convex in C and D. The first term is flat once the error is under the cap,
and the remaining freedom then goes to the second, a least-squares error with other weights.

The closed-loop method has its own minimax solver, by sequential quadratic programming (SQP). It
has few coefficients and hard constraints, and there this method is several times slower. Here the
coefficients can number hundreds, and SQP is slower and stops at larger errors.
"""

from collections.abc import Sequence

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.fitting.least_squares import Basis, FitData
from zedloop.engine.linalg.matrices import adjoint, gains, real_rows
from zedloop.engine.models.state_space import StateSpace

SECONDARY = 2.0
STEPS = 16
# A step that lowers the cost by less than this ends its stage. The maximum is then right to about
# 1 / beta.
SETTLED = 0.03
# The Hessian leaves out points that are more than ACTIVE / beta below the maximum, and terms below
# the fraction NEGLIGIBLE of its largest.
ACTIVE, NEGLIGIBLE = 100.0, 1e-5
# The weight of a logarithmic barrier's curvature, which keeps steps clear of the other points.
BARRIER = 0.03
# If the Hessian takes more multiplications than this for each point, only C and D move. Least
# squares has placed the poles already, and with so many there is little to gain.
MOST_WORK = 20_000
# Relative curvature added in every direction, which holds back huge, cancelling coefficients.
DAMPING = 1e-11


def minimax(
    model: StateSpace, data: FitData, secondary: Array, cap: float, sharpness: Sequence[float]
) -> StateSpace:
    """The fit of least weighted error or, once that is down to `cap`, of least secondary error.

    `secondary` weights that error at each point, and `sharpness` gives beta for each stage.
    """
    basis = Basis(model, data)
    X = basis.coefficients()
    if X.size == 0:
        return basis.realise(X)
    for sharp in sharpness:
        cost = _SmoothMaximum(basis.error(X), data.weight / cap, secondary, sharp)
        moving = model.states > 0 and model.D.size * (X.size + model.B.size) ** 2 <= MOST_WORK
        for _ in range(STEPS):
            basis, X, gained = _step(basis, X, cost, moving)
            if gained < SETTLED:
                if not moving:
                    break
                moving = False  # a pole at its bound can block a step that C and D could take
    return basis.realise(X)


class _SmoothMaximum:
    """The cost of one stage, as a function of the error."""

    def __init__(self, error: ComplexArray, weight: Array, secondary: Array, sharp: float) -> None:
        self.weight, secondary = weight[:, None, None], secondary[:, None, None]
        self.beta = sharp / max(self._squares(error)[0].max(), 1.0)
        at_start = max(float(np.linalg.norm(secondary * error)), 1e-3)
        self.secondary = secondary * np.sqrt(SECONDARY) / at_start

    def _squares(self, error: ComplexArray) -> tuple[Array, AnyArray]:
        E = self.weight * error
        if E.shape[2] == 1:
            return (E.real**2 + E.imag**2).sum(axis=1), np.ones((len(E), 1, 1))
        values, V = np.linalg.eigh(adjoint(E) @ E)
        return np.asarray(values, dtype=np.float64), V

    def _soft_maximum(self, u: AnyArray) -> float:
        top = max(u.max(), 1.0)
        total = np.exp(self.beta * (1 - top)) + np.exp(self.beta * (u - top)).sum()
        return float(self.beta * top + np.log(total))

    def __call__(self, error: ComplexArray) -> float:
        E = self.weight * error
        u = gains(E) ** 2 if E.shape[2] == 1 else np.linalg.eigvalsh(adjoint(E) @ E)
        return self._soft_maximum(u) + float(np.linalg.norm(self.secondary * error) ** 2)

    def newton(self, error: ComplexArray, slopes: "_Slopes") -> tuple[Array, float]:
        """The Newton step, and the fall in cost that it predicts."""
        u, V = self._squares(error)
        gaps = self._soft_maximum(u) - self.beta * u
        on = gaps[:, -1] < ACTIVE
        on[np.argmax(u[:, -1])] = True
        u, V, softmax, beta = u[on], V[on], np.exp(-gaps[on]), self.beta
        E = (self.weight * error)[on] @ V
        J = V.mT[:, None] @ slopes.at(on) * self.weight[on, None]
        half = (adjoint(E) @ J.reshape(*J.shape[:2], -1)).reshape(len(E), -1, *J.shape[2:])
        changes = half + half.conj().transpose(0, 2, 1, 3)  # of E* E, in its own eigenvectors
        slope = beta * np.einsum("na,naak->k", softmax, changes).real
        # The divided differences of the softmax give the curvature of a trace of exponentials.
        apart = np.maximum(beta * np.abs(u[:, :, None] - u[:, None]), 1e-12)
        larger = np.maximum(softmax[:, :, None], softmax[:, None])
        curvature = beta**2 * larger * -np.expm1(-apart) / apart
        # An exponential has no curvature at a point until a step runs into it, but a barrier has.
        curvature += np.eye(u.shape[1]) * (BARRIER * (beta / (1 + gaps[on])) ** 2)[:, None]
        secondary_gradient, secondary_H = slopes.normal_equations(self.secondary, error)
        # The changes are Hermitian, so one triangle is enough. Most of its terms are negligible.
        curvature = np.triu(curvature) + np.triu(curvature, 1)
        curved, near_top = (each > NEGLIGIBLE * each.max() for each in (curvature, softmax))
        H = _gram(changes[curved] * np.sqrt(curvature[curved])[:, None]) - np.outer(slope, slope)
        H += 2 * secondary_H
        top_slopes = J.transpose(0, 2, 1, 3)[near_top] * np.sqrt(softmax[near_top])[:, None, None]
        H += 2 * beta * _gram(top_slopes)
        gradient = slope + 2 * secondary_gradient
        sizes = np.sqrt(np.abs(H.diagonal())) + 1e-150
        scaled = H / sizes / sizes[:, None] + DAMPING * np.eye(len(H))
        step = -np.linalg.solve(scaled, gradient / sizes) / sizes
        return step, float(-step @ gradient / 2)


class _Slopes:
    """How the error changes with the entries of X = [C D] and, if the poles move, of K."""

    def __init__(self, basis: Basis, X: Array, moving: bool) -> None:
        self.columns, self.eye = basis.columns.mT, np.eye(len(X))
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
    real = real_rows(slopes)
    return np.asarray(real.T @ real, dtype=np.float64)


def _step(basis: Basis, X: Array, cost: _SmoothMaximum, moving: bool) -> tuple[Basis, Array, float]:
    """One Newton step, shortened until the cost falls, and how far it fell or was predicted to."""
    error = basis.error(X)
    (step, promised), before = cost.newton(error, _Slopes(basis, X, moving)), cost(error)
    for length in 0.3 ** np.arange(4 if moving else 12):
        trial, Y = basis, X + length * step[: X.size].reshape(X.shape)
        if moving:
            trial = basis.with_feedback(length * step[X.size :].reshape(basis.model.B.T.shape), Y)
            Y = trial.coefficients()
        gained = before - cost(trial.error(Y))
        if gained > 0:
            return trial, Y, gained if moving else promised
    return basis, X, 0.0
