"""The discretisations of an LFR. Each takes a continuous LFR and the sample time T.

After Toth, Lovera, Heuberger, Corno and Van den Hof, "On the discretization of linear fractional
representations of LPV systems", IEEE Trans. Control Systems Technology, 2012.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.linalg.matrices import balancing
from zedloop.engine.models.hold import flow, ramp_flow
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.scheduled.sparsity import dependence

# Decoupling the Pade stages saves operations, but multiplies rounding by the condition number of
# the change of basis. It is done only below this.
STAGE_CONDITION = 100.0
# An implicit step whose matrix has an eigenvalue this near zero has lost half its digits.
IMPLICIT_POLE = 1e-8


def _sampled(model: LFR, T: float, rows: list[list[Array]], copies: int = 1) -> LFR:
    return replace(model, M=np.block(rows), blocks=model.blocks * copies, sample_time=T)


def _exact_zeros(result: Array, A: Array) -> Array:
    """A function of A with its structural zeros made exact, since the C skips zero entries."""
    return np.asarray(result * dependence(A))


def _implicit(A: Array) -> Array:
    """(I - A)^-1."""
    n = len(A)
    if np.any(np.abs(1 - np.linalg.eigvals(A)) < IMPLICIT_POLE):
        raise DesignError(
            "this method sends a pole of the LFR's constant A to infinity",
            "Change the sample time or the method.",
            "discretize.method",
        )
    s = balancing(A)
    return _exact_zeros(np.linalg.inv(np.eye(n) - A * s / s[:, None]) * s[:, None] / s, A)


def full_zoh(model: LFR, T: float) -> LFR:
    """w is held between samples, as u is."""
    A, B1, B2, C1, D11, D12, C2, D21, D22 = model.matrices
    eye = np.eye(model.states)
    change, G0 = (_exact_zeros(part, A) for part in flow(A, eye, T))
    return _sampled(model, T, [[eye + change, G0 @ B1, G0 @ B2], [C1, D11, D12], [C2, D21, D22]])


def first_zero_hold(model: LFR, T: float) -> LFR:
    """w is linear between samples, so the first copy of Delta needs the next p."""
    A, B1, B2, C1, D11, D12, C2, D21, D22 = model.matrices
    eye = np.eye(model.states)
    change, G0, G1 = (_exact_zeros(part, A) for part in ramp_flow(A, eye, T))
    step = [eye + change, G1 @ B1, (G0 - G1) @ B1, G0 @ B2]
    rows = [
        step,
        [C1 @ step[0], C1 @ step[1] + D11, C1 @ step[2], C1 @ step[3] + D12],
        [C1, 0 * D11, D11, D12],
        [C2, 0 * D21, D21, D22],
    ]
    return replace(_sampled(model, T, rows, 2), ahead=model.size)


def polynomial(model: LFR, T: float, degree: int) -> LFR:
    """The Taylor series of the state. Copy i of Delta carries T^i times the i-th derivative."""
    A, B1, B2, C1, D11, D12, C2, D21, D22 = model.matrices
    n, size = model.states, model.size
    signals = np.eye(n + degree * size + model.inputs)
    x, u = signals[:n], signals[n + degree * size :]
    derivative, change, z = x, 0 * x, []
    for i in range(degree):
        w = signals[n + i * size : n + (i + 1) * size]
        held = u if i == 0 else 0 * u  # the derivatives of a held input are zero
        z.append([C1 @ derivative + D11 @ w + D12 @ held])
        derivative = T * (A @ derivative + B1 @ w + B2 @ held)
        change = change + derivative / float(math.factorial(i + 1))
    y = C2 @ x + D21 @ signals[n : n + size] + D22 @ u
    return _sampled(model, T, [[x + change], *z, [y]], degree)


def pade(model: LFR, T: float, degree: int) -> LFR:
    """Pade (n, n), as Gauss-Legendre collocation: a copy of Delta for each of n stages.

    One more copy serves the output, unless D21 is zero.
    """
    A, B1, B2, C1, D11, D12, C2, D21, D22 = model.matrices
    n, size = model.states, model.size
    a, b, e = _gauss(degree)
    copies = degree + int(D21.any())
    signals = np.eye(n + copies * size + model.inputs)
    x, W, w0, u = np.split(signals, [n, n + degree * size, n + copies * size])
    stages = np.eye(degree)
    # The stages' slopes F = A X + B1 W + B2 u, where X = x + T a F.
    F = _implicit(T * np.kron(a, A)) @ (np.kron(e, A @ x + B2 @ u) + np.kron(stages, B1) @ W)
    Z = np.kron(e, C1 @ x + D12 @ u) + T * np.kron(a, C1) @ F + np.kron(stages, D11) @ W
    rows = [x + T * np.kron(b, np.eye(n)) @ F, Z]
    if copies > degree:
        rows += [C1 @ x + D11 @ w0 + D12 @ u, C2 @ x + D21 @ w0 + D22 @ u]
    else:
        rows += [C2 @ x + D22 @ u]
    return _sampled(model, T, [[row] for row in rows], copies)


def _gauss(stages: int) -> tuple[Array, Array, Array]:
    """The Butcher matrix a, the row of weights b and the column of ones e, in one basis."""
    nodes, weights = legendre.leggauss(stages)
    lagrange = np.linalg.inv(legendre.legvander(nodes, stages - 1))
    a = legendre.legvander(nodes, stages) @ legendre.legint(lagrange, lbnd=-1) / 2
    b, e = weights[None] / 2, np.ones((stages, 1))
    paired, V = (np.asarray(M, dtype=np.float64) for M in linalg.cdf2rdf(*np.linalg.eig(a)))
    if stages > 2 and np.linalg.cond(V) < STAGE_CONDITION:
        return paired, b @ V, np.asarray(np.linalg.solve(V, e), dtype=np.float64)
    return a, b, e


def trapezoidal(model: LFR, T: float) -> LFR:
    """Tustin's rule on the integrators. The new state is (x - T/2 x') / sqrt(T)."""
    n, r = model.states, math.sqrt(T)
    A, B, C, D = model.M[:n, :n], model.M[:n, n:], model.M[n:, :n], model.M[n:, n:]
    Psi = _implicit(T / 2 * A)
    rows = [[np.eye(n) + T * A @ Psi, r * Psi @ B], [r * C @ Psi, D + T / 2 * C @ Psi @ B]]
    return _sampled(model, T, rows)


def adams_bashforth(model: LFR, T: float) -> LFR:
    """The three-step rule. The state is x and its two previous slopes."""
    n = model.states
    signals = np.eye(2 * n + model.M.shape[1])
    x, f1, f2, rest = np.split(signals, [n, 2 * n, 3 * n])
    f, others = np.split(model.M @ np.vstack([x, rest]), [n])
    rows = [[x + T / 12 * (23 * f - 16 * f1 + 5 * f2)], [f], [f1], [others]]
    return replace(_sampled(model, T, rows), states=3 * n)


def taylor_error(order: int) -> float:
    return 1 / math.factorial(order + 1)


def pade_error(order: int) -> float:
    return math.factorial(order // 2) ** 2 / (math.factorial(order) * math.factorial(order + 1))


def trapezoidal_residual(x: Array, f: Array, T: float) -> Array:
    return x[1:] - x[:-1] - T / 2 * (f[1:] + f[:-1])


def adams_bashforth_residual(x: Array, f: Array, T: float) -> Array:
    return x[3:] - x[2:-1] - T / 12 * (23 * f[2:-1] - 16 * f[1:-2] + 5 * f[:-3])
