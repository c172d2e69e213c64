"""The controllers that a fit chooses among, as a function of one parameter vector.

They are written in w = (z - 1) / (z + 1), where stable means the left half plane and slow poles
keep their digits. The analog controller's marginally stable and unstable poles are fixed. The
others are free, and form a cascade of lossless sections,

    A + A' + B B' = 0,   A block lower triangular,

so they are stable for any parameters, and the states are orthonormal: equal poles are no special
case, and no output is a small difference of large terms. A section has the denominator w + sigma
or w^2 + sigma w + sigma nu.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.linalg.schur import diagonal_blocks, real_schur
from zedloop.engine.models.frequency import Resolvent, Response
from zedloop.engine.models.hold import flow, split_delay
from zedloop.engine.models.modes import StabilitySplit
from zedloop.engine.models.state_space import StateSpace, parallel

# A free pole may be this many times slower than the slowest of the analog design, and no more.
SLOWER = 10
# This keeps a real pole to the right of z = -0.78, so that the output does not ring at Nyquist.
MOST_SIGMA = 8.0
# This keeps a pair within |z| = 0.99, unless the analog design has a sharper one.
MOST_NU = 100.0
# The step of complex-step differentiation, which suffers no cancellation however small it is.
TINY = 1e-30
# From this many states on, one Schur form is quicker than a solve at each frequency.
SCHUR_FROM = 8


class Structure:
    """What all candidates for one design share: the fixed modes, and limits on the free poles."""

    def __init__(self, loop: AnalogLoop, parts: StabilitySplit, preserve_dc: bool) -> None:
        h, chain = loop.h, parts.integrators
        self.h, self.delay = h, split_delay(loop.controller.delay, h)[0] * h
        integrators = replace(chain, A=chain.A * h / 2, B=chain.B * h / 2)
        self.fixed = parallel(integrators, matched(parts.unstable, h))  # in w
        poles = np.tanh(np.append(loop.poles, parts.stable.poles()) * h / 2)
        widths = np.abs(poles.real)
        self.least = min(float(widths.min()), 0.1) / SLOWER  # for sigma and nu
        self.most_nu = max(MOST_NU, float((np.abs(poles) ** 2 / widths).max()))
        # `preserve_dc` pins the integrators' output gains, and the DC gain of the rest in the
        # directions in which no integrator acts.
        self.pinned = chain.states if preserve_dc else 0
        self.dc: Array | None = None
        if preserve_dc:
            self.dc = Response(parallel(parts.unstable, parts.stable)).at(np.zeros(1))[0].real
        self.dc_outputs = np.eye(chain.outputs) - chain.C @ np.linalg.pinv(chain.C)
        self.dc_inputs = parts.unintegrated

    def nonlinear(self, free: int) -> int:
        """How many parameters describe this many free poles, with their input directions."""
        return free * (1 + self.fixed.inputs if self.fixed.inputs > 1 else 1)

    def size(self, free: int) -> int:
        """How many parameters there are in all."""
        columns = self.fixed.states - self.pinned + free + self.fixed.inputs
        return self.nonlinear(free) + self.fixed.outputs * columns


def matched(model: StateSpace, h: float) -> StateSpace:
    """A model in w with the poles z = e^(s h), and about the same response at low frequency."""
    change = flow(model.A, model.B, h)[0]
    A = np.linalg.solve(2 * np.eye(model.states) + change, change)
    return replace(model, A=np.asarray(A, dtype=np.float64), B=model.B * h / 2)


@dataclass(frozen=True, eq=False)
class Tunable:
    """A candidate controller, as a function of its tunable parameters x.

    They are log sigma (and log nu) for each section, the direction of B if there are several
    inputs, and then the entries of [C D], which enter linearly.
    """

    structure: Structure
    sections: tuple[int, ...]  # the states of each, 1 or 2
    x: Array

    @cached_property
    def free(self) -> int:
        return sum(self.sections)

    @property
    def nonlinear(self) -> int:
        return self.structure.nonlinear(self.free)

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.full(len(self.x), -np.inf), np.full(len(self.x), np.inf)
        tops = (MOST_SIGMA, self.structure.most_nu)
        low[: self.free] = np.log(self.structure.least)
        high[: self.free] = np.log([top for size in self.sections for top in tops[:size]])
        return low, high

    def at(self, x: Array) -> "Tunable":
        return Tunable(self.structure, self.sections, x)

    @cached_property
    def _in_w(self) -> StateSpace:
        M, n = self._matrices(self.x[None])[0], self.structure.fixed.states + self.free
        return StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])

    @cached_property
    def model(self) -> StateSpace:
        """The controller in z."""
        K, eye = self._in_w, np.eye(self._in_w.states)
        R = np.linalg.inv(eye - K.A)
        A, B, C, D = eye + 2 * K.A @ R, 2 * R @ K.B, K.C @ R, K.D + K.C @ R @ K.B
        return StateSpace(A, B, C, D, self.structure.h, self.structure.delay)

    def response(self, s: AnyArray) -> ComplexArray:
        """K(e^(s h)), shaped (points, outputs, inputs)."""
        K, lag = self._in_w, np.exp(-s * self.structure.delay)[:, None, None]
        return np.asarray((K.C @ self._states(K.A, K.B, s) + K.D) * lag)

    def slopes(self, s: AnyArray) -> ComplexArray:
        """The derivatives of `response`, shaped (points, parameters, outputs, inputs)."""
        stepped = self._matrices(self.x + 1j * TINY * np.eye(len(self.x)))
        M, dM, n = stepped[0].real, stepped.imag / TINY, self.structure.fixed.states + self.free
        A, (m, p) = M[:n, :n], self.structure.fixed.D.shape
        CR, RB = self._states(A.T, M[n:, :n].T, s).swapaxes(1, 2), self._states(A, M[:n, n:], s)
        left = np.concatenate([CR, np.broadcast_to(np.eye(m), (len(s), m, m))], axis=2)
        right = np.concatenate([RB, np.broadcast_to(np.eye(p), (len(s), p, p))], axis=1)
        left = left * np.exp(-s * self.structure.delay)[:, None, None]
        pairs = np.einsum("fia,fbj->fijab", left, right).reshape(len(s) * m * p, -1)
        slopes = (pairs @ dM.reshape(len(dM), -1).T).reshape(len(s), m, p, -1)
        return np.asarray(slopes.transpose(0, 3, 1, 2))

    def _states(self, A: Array, B: Array, s: AnyArray) -> ComplexArray:
        """(w I - A)^-1 B at each point."""
        w, eye = np.tanh(s * self.structure.h / 2), np.eye(len(A))
        if len(A) >= SCHUR_FROM:
            return Resolvent(A, B, eye).product(eye, w, B)
        return np.asarray(np.linalg.solve(w[:, None, None] * eye - A, B[None]), dtype=np.complex128)

    def _matrices(self, x: AnyArray) -> AnyArray:
        """[A B; C D] in w for each row of x. Every step is analytic, so x may be complex."""
        shared = self.structure
        fixed, pinned = shared.fixed, shared.pinned
        k, (m, p) = fixed.states, fixed.D.shape
        n = k + self.free
        M = np.zeros((len(x), n + m, n + p), dtype=x.dtype)
        M[:, :k, :k], M[:, :k, n:], M[:, n:, :pinned] = fixed.A, fixed.B, fixed.C[:, :pinned]
        M[:, k:n, k:n], M[:, k:n, n:] = self._cascade(x)
        M[:, n:, pinned:] = x[:, self.nonlinear :].reshape(len(x), m, -1)
        if shared.dc is not None:
            rest = slice(pinned, n)
            gain = M[:, n:, n:] - M[:, n:, rest] @ np.linalg.solve(M[:, rest, rest], M[:, rest, n:])
            M[:, n:, n:] += shared.dc_outputs @ (shared.dc - gain) @ shared.dc_inputs
        return M

    def _cascade(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        r, p = self.free, self.structure.fixed.inputs
        rates = np.exp(x[:, :r])
        B, turn = np.zeros((len(x), r, p), dtype=x.dtype), np.zeros((len(x), r, r), dtype=x.dtype)
        mask, i = np.tri(r), 0
        for size in self.sections:
            rows = slice(i, i + size)
            direction = np.eye(size, 1)[None]
            if p > 1:
                direction = x[:, r + i * p : r + (i + size) * p].reshape(len(x), size, p)
            length = (direction**2).sum(axis=(1, 2))
            B[:, rows] = direction * np.sqrt(2 * rates[:, i] / length)[:, None, None]
            mask[rows, rows] = 0.5
            if size == 2:
                turn[:, i, i + 1] = np.sqrt(rates[:, i] * rates[:, i + 1])
            i += size
        return turn - turn.swapaxes(1, 2) - mask * (B @ B.swapaxes(1, 2)), B


def with_poles(structure: Structure, A: Array, B: Array) -> Tunable:
    """The candidate with no output whose free states are like those of x' = A x + B u in w."""
    if structure.fixed.inputs == 1 or not len(A):
        sections, directions = _paired(np.linalg.eigvals(A).astype(np.complex128)), np.zeros(0)
    else:
        sections, directions = _directed(A, B, structure.least)
    logs = np.log([max(rate, structure.least) for rates in sections for rate in rates])
    x = np.zeros(structure.size(len(A)))
    x[: structure.nonlinear(len(A))] = np.append(logs, directions)
    candidate = Tunable(structure, tuple(map(len, sections)), x)
    return candidate.at(x.clip(*candidate.bounds))


def _paired(poles: ComplexArray) -> list[list[float]]:
    """Sigma and nu for each section. Real poles share sections, so that they may turn complex."""
    real = np.sort(np.abs(poles[poles.imag == 0])) + TINY
    pairs = [(2 * abs(pole.real) + TINY, abs(pole) ** 2) for pole in poles[poles.imag > 0]]
    pairs += [(a + b, a * b) for a, b in zip(real[::2], real[1::2], strict=False)]
    odd = [[real[-1]]] if len(real) % 2 else []
    return [[sigma, square / sigma] for sigma, square in pairs] + odd


def _directed(A: Array, B: Array, least: float) -> tuple[list[list[float]], Array]:
    """The sections and their input directions: a lower Schur form with orthonormal states."""
    upper, Q = real_schur(A.T)
    T, B = upper.T.copy(), Q.T @ B
    np.fill_diagonal(T, -np.maximum(np.abs(T.diagonal()), least))
    gramian = linalg.solve_continuous_lyapunov(T, -B @ B.T)
    # The floor gives an uncontrollable state some direction, and does no harm to the others.
    floor = 1e-10 * np.diag(gramian.diagonal() + 1e-3 * gramian.max()) + TINY * np.eye(len(T))
    L = np.linalg.cholesky(gramian + floor)
    T, B = (np.asarray(np.linalg.solve(L, M), dtype=np.float64) for M in (T @ L, B))
    B[~B.any(axis=1)] = TINY
    sections = []
    for rows in diagonal_blocks(upper):
        i = rows.start
        if rows.stop - i == 2:
            sigma, turn = -(T[i, i] + T[i + 1, i + 1]), (T[i, i + 1] - T[i + 1, i]) / 2
            B[i + 1] *= np.copysign(1.0, turn)
            sections.append([sigma, turn**2 / sigma])
        else:
            sections.append([-T[i, i]])
        B[rows] /= np.linalg.norm(B[rows])
    return sections, B.ravel()
