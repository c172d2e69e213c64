"""The error between an analog and a sampled controller, as one matrix for each frequency.

The operator J = Wo (C - Hold K Sample Fa) Wi repeats every sample, so lifting makes it time
invariant (Anderson, Chongsrid, Limebeer and Hara, 1999). They describe a signal within one period
by N fast samples. Here it is described by its harmonics, which gives the same norm in the limit,
keeps delays exact, and needs only frequency responses:

    J = T - u K v,   T = diag(Wo C Wi),   u = column(Wo Hold / h),   v = row(Fa Wi)

With S = (I + P C)^-1, `stability` has Wo = I, Wi = S P, and `operator` has Wo = S P, Wi = S.

The harmonics are the frequencies omega + 2 pi k / h, which a sampler cannot tell apart.
A sum over all k is taken term by term near k = 0 and around resonances. Elsewhere one harmonic
stands for a run of them, with the weight that is exact for terms that fall as 1 / frequency^2,
as the power of a held signal does.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.linalg.matrices import adjoint, inverse

# Harmonics on each side that are summed one by one: the norm is then good to about 0.05%.
SINGLE = 8
# Each run ends this many times higher than it starts, which puts its sum off by less than 1%.
RUN_GROWTH = 1.35
# This far beyond the fastest pole, responses follow their asymptotes.
BEYOND_FASTEST = 4
# A pole damped less than this has a peak that is narrower than a run.
SHARP = 0.25
# Harmonics that keep rows and columns of their own. The others share two blocks.
OWN_BLOCKS = 5


@dataclass(frozen=True)
class Harmonics:
    """The runs of k, each from one edge up to the next; the last has no end."""

    h: float
    edges: Array

    def __len__(self) -> int:
        return 2 * len(self.edges) + 1

    def at(self, omega: Array) -> tuple[Array, Array]:
        """Frequencies and their weights, shaped (points, harmonics), with k = 0 first."""
        first, after = self.edges, np.append(self.edges[1:], np.inf)
        chosen = np.append(np.floor(np.sqrt(first[:-1] * after[:-1])), 2 * first[-1] - 1)
        rate = 2 * np.pi / self.h
        frequencies, weights = [omega[:, None]], [np.ones((len(omega), 1))]
        for side in (1, -1):
            shift = side * omega[:, None] / rate
            with np.errstate(divide="ignore"):  # only for runs of one, which have the weight 1
                integral = 1 / (first - 0.5 + shift) - 1 / (after - 0.5 + shift)
            frequencies.append(side * rate * (chosen + shift))
            weights.append(np.where(after == first + 1, 1.0, (chosen + shift) ** 2 * integral))
        return np.hstack(frequencies), np.hstack(weights)


def harmonics(poles: ComplexArray, h: float) -> Harmonics:
    """Runs that resolve these poles, after `SINGLE` harmonics on each side taken one by one."""
    scaled = poles * h / (2 * np.pi)
    edges = [float(k) for k in range(1, SINGLE + 2)]
    while edges[-1] < BEYOND_FASTEST * np.abs(scaled).max():
        edges.append(np.ceil(edges[-1] * RUN_GROWTH))
    for pole in scaled[(scaled.imag > SINGLE / 2) & (np.abs(scaled.real) < SHARP * scaled.imag)]:
        centre, step = np.round(pole.imag), max(abs(pole.real) / 3, 1.0)
        edges += [centre, centre + 1] if step == 1 else [centre]
        offset = step
        while offset < pole.imag / 2:
            edges += [np.round(centre - offset), np.round(centre + 1 + offset)]
            offset = max(offset + step, offset * RUN_GROWTH)
    return Harmonics(h, np.unique(np.maximum(edges, 1.0)))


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
