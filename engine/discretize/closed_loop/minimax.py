"""Minimising the largest gain of a lifted error on a grid, by sequential quadratic programming.

fitting/minimax.py says why that solver does not serve here.
"""

import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.discretize.closed_loop.four_block import Discs
from zedloop.engine.discretize.closed_loop.least_squares import (
    FrobeniusCost,
    effective,
    real_columns,
)
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.discretize.closed_loop.parametrization import Tunable
from zedloop.engine.discretize.closed_loop.stabilization import StabilityConstraint
from zedloop.engine.linalg.matrices import adjoint, inverse

# The level stays this far above the floor, where the discs are singular.
ABOVE_FLOOR = 1.0002
LEVEL_PRECISION = 1e-5
DIFFERENCE = 1e-7
# Singular values that are constrained at each frequency; at an optimum the top ones coincide.
SINGULAR_VALUES = 2
# A constrained search keeps the sensitivity's peak below this, or below the peak it starts with.
MOST_SENSITIVITY = 5.0
# Its rounds, and its first trust radius. A radius of 1 lets K change by about the present error.
CONSTRAINED_ROUNDS, FIRST_RADIUS = 10, 1.0
UNCONSTRAINED_RADIUS = 1e3
# Doubling K, or moving a pole by a factor of e, counts as a step of this length.
DRIFT = 0.3


class Slack(NamedTuple):
    """Constraints that must not be negative, and their derivatives."""

    values: Array  # shaped (points, count)
    by_gain: ComplexArray  # G with d(value) = Re sum(G dK), shaped (points, count, outputs, inputs)
    by_level: Array


class Minimax:
    """The largest gain of an operator on one grid, which is called the level."""

    def __init__(self, operator: Operator, omega: Array, stability: StabilityConstraint) -> None:
        self.s, self.stability, self.lifted = 1j * omega, stability, operator.at(omega)
        self._frobenius = FrobeniusCost(self.lifted, omega)
        self._plant = stability.plant.transfer(self.s)
        self._discs = Discs(self.lifted) if operator.loop.plant.D.size == 1 else None
        self.floor = self._discs.floor if self._discs else float(self.lifted.floor().max())

    def level(self, K: Tunable) -> float:
        return float(self.lifted.gain(K.response(self.s)).max())

    def minimised(self, K: Tunable, steps: int) -> Tunable:
        """A candidate that is no worse. It may destabilise the loop."""
        return min(K, self._solve(K, steps, UNCONSTRAINED_RADIUS, None), key=self.level)

    def constrained(self, K: Tunable, steps: int) -> Tunable:
        """From a stabilising candidate, a stabilising one that is no worse, by trust regions."""
        radius, level = FIRST_RADIUS, self.level(K)
        margin = min(1 / MOST_SENSITIVITY, self._distance(K.response(self.s))[0].min())
        for _ in range(CONSTRAINED_ROUNDS):
            trial = self._solve(K, steps // 3, radius, margin)
            found = self.level(trial)
            if not self.stability.allows(trial) or found > level * (1 + 1e-3):
                radius /= 4
                continue
            if found > level * (1 - 1e-3):
                break
            K, level, radius = trial, found, 2 * radius
        return K

    def _solve(self, start: Tunable, steps: int, radius: float, margin: float | None) -> Tunable:
        """The variables are the level and the move from `start`, both in units of the error."""
        from scipy import optimize

        unit, least = self.level(start), ABOVE_FLOOR * self.floor
        axes = self._axes(start, unit)
        if unit <= least or not axes.size:
            return start
        r, (low, high) = start.free, start.bounds
        pole_rows = np.pad(np.vstack([axes[:r], -axes[:r]]), ((0, 0), (1, 0)))
        pole_room = np.append((start.x - low)[:r], (high - start.x)[:r])

        def candidate(y: Array) -> Tunable:
            return start.at((start.x + axes @ y[1:]).clip(low, high))

        @lru_cache(maxsize=1)  # the solver asks for the values and then the Jacobian at one point
        def slack(point: bytes) -> Slack:
            y = np.frombuffer(point)
            return self._slack(candidate(y).response(self.s), y[0], unit, margin)

        def values(y: Array) -> Array:
            return np.append(slack(y.tobytes()).values, pole_room + pole_rows @ y)

        def jacobian(y: Array) -> Array:
            _, by_gain, by_level = slack(y.tobytes())
            slopes = np.einsum("fcij,fqij->fcq", by_gain, candidate(y).slopes(self.s)).real
            rows = np.column_stack([by_level.ravel(), slopes.reshape(-1, len(start.x)) @ axes])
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
                bounds=[(least / unit, 2.0)] + [(-radius, radius)] * axes.shape[1],
                constraints={"type": "ineq", "fun": values, "jac": jacobian},
                options={"maxiter": steps, "ftol": LEVEL_PRECISION},
            )
            if np.isfinite(result.x).all():
                return candidate(result.x)
        return start

    def _axes(self, K: Tunable, unit: float) -> Array:
        """Directions that each change the error by about `unit`, which scales the problem."""
        J = self._frobenius.jacobian(K) / (unit * np.sqrt(len(self.s)) or 1.0)
        # K itself and its poles count too, or they would drift where the weights are zero.
        own = real_columns(K.slopes(self.s))
        own /= np.linalg.norm(K.response(self.s)) or np.inf
        J = np.vstack([J, DRIFT * own, DRIFT * np.eye(K.nonlinear, len(K.x))])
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
            return Slack(values / unit, by_gain / unit, by_level)
        distance, slopes = self._distance(K)
        return Slack(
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
        return Slack(level - gains, by_gain, np.ones_like(gains))

    def _distance(self, K: ComplexArray) -> tuple[Array, ComplexArray]:
        """1 / |S| for the sampled loop, which is 0 where it loses stability, and its slopes."""
        U, sizes, Vh = np.linalg.svd(inverse(np.eye(K.shape[1]) + K @ self._plant))
        return 1 / sizes[:, 0], Vh[:, 0, :, None] * (self._plant @ U[..., :1]).swapaxes(1, 2)


def _disc_slack(discs: Discs, K: ComplexArray, level: float) -> Slack:
    """Squares keep the constraint smooth where a disc shrinks to a point."""

    def room(g: float) -> tuple[Array, ComplexArray]:
        centre, radius = discs.scaled(g)
        offset = discs.factor * K[:, 0, 0] - centre
        return (radius**2 - np.abs(offset) ** 2) / (2 * g), offset

    values, offset = room(level)
    by_level = (room(level * (1 + DIFFERENCE))[0] - values) / (level * DIFFERENCE)
    by_gain = -offset.conj() * discs.factor / level
    return Slack(values[:, None], by_gain[:, None, None, None], by_level[:, None])
