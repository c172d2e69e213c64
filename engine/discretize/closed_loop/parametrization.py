"""The controllers that a fit chooses among, as a function of one parameter vector.

They are written in w = (z - 1) / (z + 1), where stable means the left half plane and slow poles
keep their digits. The kept poles are fixed. The others form a cascade of lossless sections,

    A + A' + B B' = 0,   A block lower triangular,

so they are stable for any parameters, and the states are orthonormal: equal poles are no special
case, and no output is a small difference of large terms. A section has the denominator w + sigma
or w^2 + sigma w + sigma nu.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.kept import Parts
from zedloop.engine.models.frequency import Resolvent, Response
from zedloop.engine.models.hold import flow, split_delay
from zedloop.engine.models.state_space import AnyArray, Array, ComplexArray, StateSpace, parallel

# A pole may be this much slower than any of the analog design; a slower one is needlessly marginal.
SLOWER = 10
# This keeps a real pole to the right of z = -0.78, so that the output does not ring at Nyquist.
MOST_SIGMA = 8.0
# This keeps a pair within |z| = 0.99, unless the analog design has a sharper one.
MOST_NU = 100.0
# The step of complex-step differentiation, which has no cancellation to balance.
TINY = 1e-30
# From this many states on, one Schur form is quicker than a solve at each frequency.
SCHUR_FROM = 8


@dataclass(frozen=True)
class Frame:
    """What all candidates for one design share."""

    h: float
    delay: float
    kept: StateSpace  # in w, integrators first
    pinned: int  # the leading kept states, whose output gains are fixed
    least: float  # for sigma and nu
    most_nu: float
    dc: tuple[Array, Array, Array] | None  # G(0), less the integrators, and where it is pinned


def frame(loop: AnalogLoop, parts: Parts, preserve_dc: bool) -> Frame:
    h, chain = loop.h, parts.integrators
    kept = parallel(
        replace(chain, A=chain.A * h / 2, B=chain.B * h / 2), matched(parts.unstable, h)
    )
    poles = np.tanh(np.append(loop.poles, parts.stable.poles()) * h / 2)
    widths = np.abs(poles.real)
    dc = None
    if preserve_dc:
        gain = Response(parallel(parts.unstable, parts.stable)).at(np.zeros(1))[0].real
        # Where an integrator acts, it alone sets the gain at low frequency.
        outputs = np.eye(chain.outputs) - chain.C @ np.linalg.pinv(chain.C)
        dc = gain, outputs, parts.unintegrated
    return Frame(
        h,
        split_delay(loop.controller.delay, h)[0] * h,
        kept,
        chain.states if preserve_dc else 0,
        min(float(widths.min()), 0.1) / SLOWER,
        max(MOST_NU, float((np.abs(poles) ** 2 / widths).max())),
        dc,
    )


def matched(model: StateSpace, h: float) -> StateSpace:
    """A model in w with the poles z = e^(s h), and about the same response at low frequency."""
    change = flow(model.A, model.B, h)[0]
    A = np.linalg.solve(2 * np.eye(model.states) + change, change)
    return replace(model, A=np.asarray(A, dtype=np.float64), B=model.B * h / 2)


@dataclass(frozen=True)
class Family:
    """The parameters: log sigma (and log nu) for each section, the direction of B if there are
    several inputs, then the entries of [C D], which enter linearly."""

    frame: Frame
    sections: tuple[int, ...]  # the states of each, 1 or 2

    @property
    def free(self) -> int:
        return sum(self.sections)

    @property
    def nonlinear(self) -> int:
        inputs = self.frame.kept.inputs
        return self.free * (1 + inputs if inputs > 1 else 1)

    @property
    def size(self) -> int:
        kept = self.frame.kept
        columns = kept.states - self.frame.pinned + self.free + kept.inputs
        return self.nonlinear + kept.outputs * columns

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[: self.free] = np.log(self.frame.least)
        tops = [top for size in self.sections for top in (MOST_SIGMA, self.frame.most_nu)[:size]]
        high[: self.free] = np.log(tops)
        return low, high

    def model(self, x: Array) -> StateSpace:
        """The controller in z."""
        M, n = self._matrices(x[None])[0], self.frame.kept.states + self.free
        A, B, C, D = M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]
        R = np.linalg.inv(np.eye(n) - A)
        return StateSpace(
            np.eye(n) + 2 * A @ R, 2 * R @ B, C @ R, D + C @ R @ B, self.frame.h, self.frame.delay
        )

    def response(self, x: Array, s: AnyArray) -> ComplexArray:
        """K(e^(s h)), shaped (points, outputs, inputs)."""
        M, n = self._matrices(x[None])[0], self.frame.kept.states + self.free
        values = M[n:, :n] @ self._states(M[:n, :n], M[:n, n:], s) + M[n:, n:]
        return np.asarray(values * np.exp(-s * self.frame.delay)[:, None, None])

    def slopes(self, x: Array, s: AnyArray) -> ComplexArray:
        """The derivatives of `response`, shaped (points, parameters, outputs, inputs)."""
        stepped = self._matrices(x + 1j * TINY * np.eye(len(x)))
        M, dM, n = stepped[0].real, stepped.imag / TINY, self.frame.kept.states + self.free
        A, (m, p) = M[:n, :n], self.frame.kept.D.shape
        CR, RB = self._states(A.T, M[n:, :n].T, s).swapaxes(1, 2), self._states(A, M[:n, n:], s)
        left = np.concatenate([CR, np.broadcast_to(np.eye(m), (len(s), m, m))], axis=2)
        right = np.concatenate([RB, np.broadcast_to(np.eye(p), (len(s), p, p))], axis=1)
        left = left * np.exp(-s * self.frame.delay)[:, None, None]
        pairs = np.einsum("fia,fbj->fijab", left, right).reshape(len(s) * m * p, -1)
        slopes = (pairs @ dM.reshape(len(x), -1).T).reshape(len(s), m, p, -1)
        return np.asarray(slopes.transpose(0, 3, 1, 2))

    def _states(self, A: Array, B: Array, s: AnyArray) -> ComplexArray:
        """(w I - A)^-1 B at each point."""
        w, eye = np.tanh(s * self.frame.h / 2), np.eye(len(A))
        if len(A) >= SCHUR_FROM:
            return Resolvent(A, B, eye).product(eye, w, B)
        return np.asarray(np.linalg.solve(w[:, None, None] * eye - A, B[None]), dtype=np.complex128)

    def _matrices(self, x: AnyArray) -> AnyArray:
        """[A B; C D] in w for each row of x. Every step is analytic, so x may be complex."""
        kept, pinned = self.frame.kept, self.frame.pinned
        k, (m, p) = kept.states, kept.D.shape
        n = k + self.free
        M = np.zeros((len(x), n + m, n + p), dtype=x.dtype)
        M[:, :k, :k], M[:, :k, n:], M[:, n:, :pinned] = kept.A, kept.B, kept.C[:, :pinned]
        M[:, k:n, k:n], M[:, k:n, n:] = self._cascade(x)
        M[:, n:, pinned:] = x[:, self.nonlinear :].reshape(len(x), m, -1)
        if self.frame.dc is not None:
            wanted, outputs, inputs = self.frame.dc
            rest = slice(pinned, n)
            gain = M[:, n:, n:] - M[:, n:, rest] @ np.linalg.solve(M[:, rest, rest], M[:, rest, n:])
            M[:, n:, n:] += outputs @ (wanted - gain) @ inputs
        return M

    def _cascade(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        r, p = self.free, self.frame.kept.inputs
        rates = np.exp(x[:, :r])
        B, turn = np.zeros((len(x), r, p), dtype=x.dtype), np.zeros((len(x), r, r), dtype=x.dtype)
        share, i = np.tri(r), 0
        for size in self.sections:
            rows = slice(i, i + size)
            direction = np.eye(size, 1)[None]
            if p > 1:
                direction = x[:, r + i * p : r + (i + size) * p].reshape(len(x), size, p)
            length = (direction**2).sum(axis=(1, 2))
            B[:, rows] = direction * np.sqrt(2 * rates[:, i] / length)[:, None, None]
            share[rows, rows] = 0.5
            if size == 2:
                turn[:, i, i + 1] = np.sqrt(rates[:, i] * rates[:, i + 1])
            i += size
        return turn - turn.swapaxes(1, 2) - share * (B @ B.swapaxes(1, 2)), B


def with_poles(frame: Frame, A: Array, B: Array) -> tuple[Family, Array]:
    """The family, and a member with no output, whose free states are like x' = A x + B u in w."""
    if frame.kept.inputs == 1 or not len(A):
        sections, directions = _paired(np.linalg.eigvals(A).astype(np.complex128)), np.zeros(0)
    else:
        sections, directions = _directed(A, B, frame.least)
    family = Family(frame, tuple(map(len, sections)))
    x = np.zeros(family.size)
    x[: family.free] = np.log([max(rate, frame.least) for rates in sections for rate in rates])
    x[family.free : family.nonlinear] = directions
    return family, x.clip(*family.bounds)


def _paired(poles: ComplexArray) -> list[list[float]]:
    """Sigma and nu for each section. Real poles share sections, so that they may turn complex."""
    real = np.sort(np.abs(poles[poles.imag == 0])) + TINY
    pairs = [(2 * abs(pole.real) + TINY, abs(pole) ** 2) for pole in poles[poles.imag > 0]]
    pairs += [(a + b, a * b) for a, b in zip(real[::2], real[1::2], strict=False)]
    odd = [[real[-1]]] if len(real) % 2 else []
    return [[sigma, square / sigma] for sigma, square in pairs] + odd


def _directed(A: Array, B: Array, least: float) -> tuple[list[list[float]], Array]:
    """The sections and their input directions: a lower Schur form with orthonormal states."""
    upper, Q = (np.asarray(M, dtype=np.float64) for M in linalg.schur(A.T))
    T, B = upper.T.copy(), Q.T @ B
    np.fill_diagonal(T, -np.maximum(np.abs(T.diagonal()), least))
    gramian = linalg.solve_continuous_lyapunov(T, -B @ B.T)
    # The floor gives a state that no input reaches some direction, and does no harm to the others.
    floor = 1e-10 * np.diag(gramian.diagonal() + 1e-3 * gramian.max()) + TINY * np.eye(len(T))
    L = np.linalg.cholesky(gramian + floor)
    T, B = (np.asarray(np.linalg.solve(L, M), dtype=np.float64) for M in (T @ L, B))
    B[~B.any(axis=1)] = TINY
    sections, i = [], 0
    while i < len(T):
        if i + 1 < len(T) and upper[i + 1, i]:
            sigma, turn = -(T[i, i] + T[i + 1, i + 1]), (T[i, i + 1] - T[i + 1, i]) / 2
            B[i + 1] *= np.copysign(1.0, turn)
            sections.append([sigma, turn**2 / sigma])
        else:
            sections.append([-T[i, i]])
        B[i : i + len(sections[-1])] /= np.linalg.norm(B[i : i + len(sections[-1])])
        i += len(sections[-1])
    return sections, B.ravel()
