"""The error between an analog and a sampled controller, as one matrix for each frequency.

The operator J = Wo (C - Hold K Sample Fa) Wi repeats every sample, so lifting makes it time
invariant (Anderson, Chongsrid, Limebeer and Hara, 1999). They describe a signal within one period
by N fast samples. Here it is described by its harmonics, which gives the same norm in the limit,
keeps delays exact, and needs only frequency responses:

    J = T - u K v,   T = diag(Wo C Wi),   u = column(Wo Hold / h),   v = row(Fa Wi)

With S = (I + P C)^-1, `stability` has Wo = I, Wi = S P, and `operator` has Wo = S P, Wi = S.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.harmonics import Harmonics, harmonics
from zedloop.engine.linalg.matrices import adjoint, inverse
from zedloop.engine.models.state_space import Array, ComplexArray

# Harmonics that keep rows and columns of their own. The others share two blocks.
OWN_BLOCKS = 5


@dataclass(frozen=True)
class Lifted:
    """J = T - u K v at each frequency, which is the first axis."""

    T: ComplexArray
    u: ComplexArray
    v: ComplexArray

    def error(self, K: ComplexArray) -> ComplexArray:
        return self.T - self.u @ K @ self.v

    def gain(self, K: ComplexArray) -> Array:
        return largest_gain(self.error(K))

    def floor(self) -> Array:
        """Parrott's bound: the gain of the rows and the columns of J that K does not affect."""
        U, V = np.linalg.qr(self.u)[0], np.linalg.qr(adjoint(self.v))[0]
        rows = self.T - U @ (adjoint(U) @ self.T)
        columns = self.T - self.T @ V @ adjoint(V)
        return np.maximum(largest_gain(rows), largest_gain(columns))


@dataclass(frozen=True)
class Operator:
    """The operator whose norm is Js (`stability`) or Jp (`operator`).

    A pole of K on the unit circle amplifies without limit whatever aliases onto it. For each of
    `marginal`, in s, the aliases therefore fade out within `corner` rad/s of that pole.
    """

    loop: AnalogLoop
    objective: str
    marginal: ComplexArray = field(default_factory=lambda: np.zeros(0, dtype=np.complex128))
    corner: float = 0.0

    @cached_property
    def harmonics(self) -> Harmonics:
        return harmonics(self.loop.poles, self.loop.h)

    def at(self, omega: Array) -> Lifted:
        h = self.loop.h
        frequencies, weights = self.harmonics.at(omega)
        P, C, F = self.loop.at(1j * frequencies)
        S = inverse(np.eye(P.shape[2]) + P @ C)
        before, after = (S @ P, np.eye(P.shape[3])) if self.objective == "stability" else (S, S @ P)
        gaps = np.abs(np.expm1((1j * omega[:, None] - self.marginal) * h))
        before = before.copy()
        before[:, 1:] *= np.prod(gaps / np.hypot(gaps, self.corner * h), 1)[:, None, None, None]
        hold = -np.expm1(-1j * omega * h)[:, None] / (1j * frequencies * h)
        root = np.sqrt(weights)[..., None, None]
        u, v = root * hold[..., None, None] * after, root * (F @ before)
        return _compressed(after @ C @ before, np.asarray(u, dtype=np.complex128), adjoint(v))


def _compressed(T: ComplexArray, u: ComplexArray, v_adjoint: ComplexArray) -> Lifted:
    """From blocks for each harmonic to small dense matrices.

    Where T is weak, J acts on v', and on T' u after that. Projecting those harmonics on these
    directions leaves an error of fourth order in their T.
    """
    points, count, rows, columns = T.shape
    own = min(OWN_BLOCKS, count - 1)
    order = np.argsort(-np.linalg.norm(T, axis=(2, 3)), axis=1, kind="stable")[..., None, None]
    T, u, w = (np.take_along_axis(M, order, axis=1) for M in (T, u, v_adjoint))

    def stacked(blocks: ComplexArray) -> ComplexArray:
        return blocks.reshape(points, -1, blocks.shape[-1])

    weak, weak_u, weak_w = T[:, own:], u[:, own:], w[:, own:]
    left = np.linalg.qr(stacked(np.concatenate([weak_u, weak @ weak_w], axis=3)))[0]
    right = np.linalg.qr(stacked(np.concatenate([weak_w, adjoint(weak) @ weak_u], axis=3)))[0]
    shared = adjoint(left) @ stacked(weak @ right.reshape(points, count - own, columns, -1))
    dense = np.pad(shared, ((0, 0), (own * rows, 0), (own * columns, 0)))
    for k in range(own):
        dense[:, k * rows : (k + 1) * rows, k * columns : (k + 1) * columns] = T[:, k]
    u = np.concatenate([stacked(u[:, :own]), adjoint(left) @ stacked(weak_u)], axis=1)
    w = np.concatenate([stacked(w[:, :own]), adjoint(right) @ stacked(weak_w)], axis=1)
    return Lifted(dense, u, adjoint(w))


def largest_gain(matrices: ComplexArray) -> Array:
    """The 2-norm of each matrix. On matrices as large as lifted ones, this beats an SVD."""
    return np.asarray(np.sqrt(np.linalg.eigvalsh(adjoint(matrices) @ matrices)[:, -1].clip(0)))
