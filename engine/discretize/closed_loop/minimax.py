"""Lowering the largest gain of a lifted error over a grid, by sequential quadratic programming."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import adjoint, inverse
from zedloop.engine.discretize.closed_loop.discs import Discs
from zedloop.engine.discretize.closed_loop.initial_guesses import Surrogate
from zedloop.engine.discretize.closed_loop.least_squares import effective, real_columns
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.discretize.closed_loop.parametrization import Family
from zedloop.engine.discretize.closed_loop.stabilization import Guard
from zedloop.engine.models.state_space import Array, ComplexArray

# The level stays this far above the floor, where the discs are singular.
ABOVE_FLOOR = 1.0002
LEVEL_PRECISION = 1e-5
DIFFERENCE = 1e-7
# Singular values that are constrained at each frequency; at an optimum the top ones coincide.
SINGULAR_VALUES = 2
# A guarded search keeps the peak of the sensitivity below this, or below what it starts with.
MOST_SENSITIVITY = 5.0
# Its rounds, and the first one's reach, in units of a change in K as large as the present error.
GUARDED_ROUNDS, FIRST_REACH = 10, 1.0
FREE_REACH = 1e3
# The price of doubling K, or of moving a pole by a factor of e, in the same units.
DRIFT = 0.3

# Constraints that must not be negative, as (points, count); G with d(constraint) = Re sum(G dK),
# as (points, count, outputs, inputs); and their derivatives by the level.
Slack = tuple[Array, ComplexArray, Array]


class Minimax:
    """An operator on one grid."""

    def __init__(self, operator: Operator, omega: Array, guard: Guard) -> None:
        self.s, self.guard, self.lifted = 1j * omega, guard, operator.at(omega)
        self._surrogate, self._plant = Surrogate(self.lifted, omega), guard.plant_at(self.s)
        self._discs = Discs(self.lifted) if operator.loop.plant.D.size == 1 else None
        self.floor = self._discs.floor if self._discs else float(self.lifted.floor().max())

    def level(self, family: Family, x: Array) -> float:
        return float(self.lifted.gain(family.response(x, self.s)).max())

    def minimised(self, family: Family, x: Array, steps: int) -> Array:
        """A member that is no worse. It may destabilise the loop."""
        found = self._solve(family, x, steps, FREE_REACH, None)
        return found if self.level(family, found) < self.level(family, x) else x

    def guarded(self, family: Family, x: Array, steps: int) -> Array:
        """From a stabilising member, a stabilising one that is no worse."""
        reach, level = FIRST_REACH, self.level(family, x)
        margin = min(1 / MOST_SENSITIVITY, self._distance(family.response(x, self.s))[0].min())
        for _ in range(GUARDED_ROUNDS):
            trial = self._solve(family, x, steps // 3, reach, margin)
            found = self.level(family, trial)
            if not self.guard.allows(family.model(trial)) or found > level * (1 + 1e-3):
                reach /= 4
                continue
            if found > level * (1 - 1e-3):
                break
            x, level, reach = trial, found, 2 * reach
        return x

    def _solve(
        self, family: Family, start: Array, steps: int, reach: float, margin: float | None
    ) -> Array:
        """The variables are the level and the move from `start`, both in units of the error."""
        from scipy import optimize

        unit = self.level(family, start)
        axes = self._axes(family, start, unit)
        if unit <= ABOVE_FLOOR * self.floor or not axes.size:
            return start
        r, (low, high) = family.free, family.bounds
        pole_rows = np.pad(np.vstack([axes[:r], -axes[:r]]), ((0, 0), (1, 0)))
        pole_room = np.append((start - low)[:r], (high - start)[:r])
        last: dict[bytes, Slack] = {}

        def member(y: Array) -> Array:
            return np.asarray((start + axes @ y[1:]).clip(low, high))

        def slack(y: Array) -> Slack:
            if y.tobytes() not in last:
                K = family.response(member(y), self.s)
                last.clear()
                last[y.tobytes()] = self._slack(K, y[0], unit, margin)
            return last[y.tobytes()]

        def values(y: Array) -> Array:
            return np.append(slack(y)[0], pole_room + pole_rows @ y)

        def jacobian(y: Array) -> Array:
            _, by_gain, by_level = slack(y)
            slopes = np.einsum("fcij,fqij->fcq", by_gain, family.slopes(member(y), self.s)).real
            rows = np.column_stack([by_level.ravel(), slopes.reshape(-1, len(start)) @ axes])
            return np.vstack([rows, pole_rows])

        first: Array = np.eye(1 + axes.shape[1])[0]
        minimize: Any = optimize.minimize  # no overload in its stubs fits this call
        with warnings.catch_warnings(), suppress(np.linalg.LinAlgError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda y: y[0],
                first,
                jac=lambda _: first,
                method="SLSQP",
                bounds=[(ABOVE_FLOOR * self.floor / unit, 2.0)] + [(-reach, reach)] * axes.shape[1],
                constraints={"type": "ineq", "fun": values, "jac": jacobian},
                options={"maxiter": steps, "ftol": LEVEL_PRECISION},
            )
            if np.isfinite(result.x).all():
                return member(result.x)
        return start

    def _axes(self, family: Family, x: Array, unit: float) -> Array:
        """Directions that each change the error by about `unit`, so that the first step is fair."""
        J = self._surrogate.jacobian(family, x) / (unit * np.sqrt(len(self.s)) or 1.0)
        # K itself and its poles count too, or they would drift where the weights are blind.
        own = real_columns(family.slopes(x, self.s))
        own /= np.linalg.norm(family.response(x, self.s)) or np.inf
        J = np.vstack([J, DRIFT * own, DRIFT * np.eye(family.nonlinear, len(x))])
        sizes = np.linalg.norm(J, axis=0)
        inverses = np.divide(1, sizes, out=np.zeros_like(sizes), where=effective(sizes))
        _, weights, Vt = np.linalg.svd(J * inverses, full_matrices=False)
        used = weights > 1e-9 * weights[0]
        return np.asarray(inverses[:, None] * Vt[used].T / weights[used])

    def _slack(self, K: ComplexArray, level: float, unit: float, margin: float | None) -> Slack:
        values, by_gain, by_level = (
            _disc_slack(self._discs, K, max(level * unit, ABOVE_FLOOR * self.floor))
            if self._discs
            else self._singular_slack(K, level * unit)
        )
        if margin is None:
            return values / unit, by_gain / unit, by_level
        distance, slopes = self._distance(K)
        return (
            np.column_stack([values / unit, distance - margin]),
            np.concatenate([by_gain / unit, slopes[:, None]], axis=1),
            np.column_stack([by_level, np.zeros(len(K))]),
        )

    def _singular_slack(self, K: ComplexArray, level: float) -> Slack:
        J = self.lifted.error(K)
        squares, vectors = np.linalg.eigh(adjoint(J) @ J)
        gains = np.sqrt(squares[:, -SINGULAR_VALUES:].clip(1e-200))
        right = vectors[..., -SINGULAR_VALUES:]
        left = adjoint(J @ right / gains[:, None]) @ self.lifted.u
        by_gain = np.einsum("fci,fjc->fcij", left, self.lifted.v @ right)
        return level - gains, by_gain, np.ones_like(gains)

    def _distance(self, K: ComplexArray) -> tuple[Array, ComplexArray]:
        """1 / |S| for the sampled loop, which is 0 where it loses stability, and its slopes."""
        U, sizes, Vh = np.linalg.svd(inverse(np.eye(K.shape[1]) + K @ self._plant))
        return 1 / sizes[:, 0], Vh[:, 0, :, None] * (self._plant @ U[..., :1]).swapaxes(1, 2)


def _disc_slack(discs: Discs, K: ComplexArray, level: float) -> Slack:
    """Squares keep the constraint smooth where a disc shrinks to a point."""

    def room(g: float) -> tuple[Array, ComplexArray]:
        centre, radius = discs.scaled(g)
        offset = discs.reach * K[:, 0, 0] - centre
        return (radius**2 - np.abs(offset) ** 2) / (2 * g), offset

    values, offset = room(level)
    by_level = (room(level * (1 + DIFFERENCE))[0] - values) / (level * DIFFERENCE)
    by_gain = -offset.conj() * discs.reach / level
    return values[:, None], by_gain[:, None, None, None], by_level[:, None]
