"""Taking a model apart by its poles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    ComplexArray,
    StateSpace,
    balanced,
    balancing,
    parallel,
)

# A pole this near the stability boundary, relative to the fastest pole, is on it.
BOUNDARY = 1e-12
# Poles this close, relatively, may be copies of one pole that rounding has moved apart.
SAME_POLE = 1e-4
# A direction this weak, after scaling, is neither reached by the input nor seen at the output.
HIDDEN = 1e-9
# A singular value this small beside the largest is zero: its direction is an integrator.
NULL = 1e-14


def growth(rates: AnyArray, sampled: bool) -> Array:
    """How fast the modes with these eigenvalues of `StateSpace.delta_A` grow: Re s, or |z| - 1."""
    if not sampled:
        return np.asarray(rates.real, dtype=np.float64)
    return np.asarray((2 * rates.real + np.abs(rates) ** 2) / (np.abs(1 + rates) + 1))


def count_unstable(rate: Array, sampled: bool) -> int:
    """The modes of x' = rate x, or of x+ = x + rate x, that do not decay."""
    rates = np.linalg.eigvals(rate)
    noise = np.finfo(float).eps * len(rate) * np.abs(rates).max(initial=0.0)
    return int(np.sum(growth(rates, sampled) >= -8 * noise))


def is_stable(model: StateSpace) -> bool:
    return count_unstable(model.delta_A, model.sample_time is not None) == 0


def split(
    model: StateSpace, chosen: Callable[[ComplexArray], AnyArray]
) -> tuple[StateSpace, StateSpace, Array]:
    """The model as a sum of two: the poles that `chosen` marks, and the rest with D.

    `chosen` maps all poles to a mask. Also returns the (states, chosen states) basis that places
    the first part's states among the model's.
    """
    T, Z, B, C = _schur(model)
    shift = 0.0 if model.sample_time is None else 1.0
    mask = np.asarray(chosen(_eigenvalues(T) + shift), dtype=np.int32)
    k = int(mask.sum())
    if 0 < k < model.states:
        T, Q, _, _, k, *_ = lapack.dtrsen(mask, T, np.eye(len(T)), job="N")
        Z, B, C = Z @ Q, Q.T @ B, C @ Q
    if 0 < k < model.states:  # a pair of which one pole was marked has come along whole
        _decouple(_coupling(T, 0, k), 0, k, B, C)
    first = replace(model, D=np.zeros_like(model.D)).with_delta_A(T[:k, :k], B[:k], C[:, :k])
    return first, model.with_delta_A(T[k:, k:], B[k:], C[:, k:]), Z[:, :k]


def split_integrators(model: StateSpace) -> tuple[StateSpace, StateSpace]:
    """The poles at s = 0 or z = 1, with a strictly triangular `delta_A`, and the rest with D.

    Rounding scatters the eigenvalues of a chain of integrators, so null spaces find them instead.
    """
    model = balanced(model)
    A, B, C, k = model.delta_A.copy(), model.B.copy(), model.C.copy(), 0
    size = max(np.abs(A).sum(axis=0).max(initial=0.0), 0.1 * (model.sample_time is not None))
    while k < len(A):
        if np.linalg.svd(A[k:, k:], compute_uv=False)[-1] > NULL * size:
            break
        _, sigma, Vt = np.linalg.svd(A[k:, k:])
        found, Q = max(int(np.sum(sigma <= NULL * size)), 1), Vt[::-1].T
        A[:, k:], C[:, k:] = A[:, k:] @ Q, C[:, k:] @ Q
        A[k:], B[k:] = Q.T @ A[k:], Q.T @ B[k:]
        A[k:, k : k + found] = 0.0
        k += found
    if 0 < k < len(A):
        X = linalg.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
        _decouple(np.asarray(X, dtype=np.float64), 0, k, B, C)
    chain = replace(model, D=np.zeros_like(model.D)).with_delta_A(A[:k, :k], B[:k], C[:, :k])
    return chain, model.with_delta_A(A[k:, k:], B[k:], C[:, k:])


def modal_parts(model: StateSpace, bound: float, together: float = 0.0) -> list[StateSpace]:
    """Small models, with no feedthrough, that add up to the model less its D.

    Each holds a real pole, a complex pair, or a quasi-triangular cluster: poles stay together when
    parting them takes a transformation larger than `bound` (Bavely and Stewart's method), or when
    they lie within the relative distance `together`.
    """
    T, _, B, C = _schur(model)
    n, start, parts = model.states, 0, []
    floor = np.sqrt(BOUNDARY) * np.abs(T).max(initial=0.0)
    bare = replace(model, D=np.zeros_like(model.D))
    if not bound:
        return [bare.with_delta_A(T, B, C)]
    while start < n:
        end = start + _block_size(T, start)
        while end < n:
            rates = _eigenvalues(T)
            gaps = np.abs(rates[end:, None] - rates[start:end]).min(axis=1)
            nearest = end + int(np.argmin(gaps))
            if not together or gaps.min() > together * (abs(rates[nearest]) + floor):
                X = _coupling(T, start, end)
                if np.abs(X).max() <= bound:
                    _decouple(X, start, end, B, C)
                    T[start:end, end:] = 0.0
                    break
            if nearest >= end + _block_size(T, end):
                T, Q, _ = lapack.dtrexc(T, np.eye(n), nearest + 1, end + 1)
                B, C = Q.T @ B, C @ Q
            end += _block_size(T, end)
        block = slice(start, end)
        parts.append(bare.with_delta_A(T[block, block].copy(), B[block].copy(), C[:, block].copy()))
        start = end
    return parts


def minimal(model: StateSpace) -> StateSpace:
    """The model without the modes that no input reaches or no output shows."""
    if model.states == 0:
        return model
    parts = modal_parts(model, bound=1e4, together=SAME_POLE)
    # Channels differ in units, so each is weighed against its own strongest mode.
    reach = np.max([np.abs(part.B).max(axis=0) for part in parts], axis=0)
    sight = np.max([np.abs(part.C).max(axis=1) for part in parts], axis=0)
    reach[reach == 0], sight[sight == 0] = 1.0, 1.0
    kept = [_minimal_part(part, reach, sight[:, None]) for part in parts]
    reduced = replace(parallel(*kept), D=model.D)
    return reduced if reduced.states < model.states and _same(model, reduced) else model


def _minimal_part(part: StateSpace, reach: Array, sight: Array) -> StateSpace:
    rate, B, C = part.delta_A, part.B, part.C
    V = _krylov(rate, B / reach)
    rate, B, C = V.T @ rate @ V, V.T @ B, C @ V
    V = _krylov(rate.T, (C / sight).T, np.abs(part.C / sight).max())
    return part.with_delta_A(V.T @ rate @ V, V.T @ B, C @ V)


def _krylov(A: Array, B: Array, size: float = 0.0) -> Array:
    """An orthonormal basis of the span of B, A B, A^2 B and so on."""
    basis, block = np.zeros((len(A), 0)), B
    size = max(size, np.abs(B).max(initial=0.0))
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, weights, _ = np.linalg.svd(block, full_matrices=False)
        fresh = U[:, weights > HIDDEN * size]
        basis, block, size = np.hstack([basis, fresh]), A @ fresh, np.abs(A).max()
    return basis


def _same(model: StateSpace, reduced: StateSpace) -> bool:
    sizes = np.abs(np.linalg.eigvals(model.delta_A))
    sizes = sizes[sizes > np.sqrt(BOUNDARY) * sizes.max()]
    points = np.exp(1j) * (np.unique(sizes) if sizes.size else np.ones(1))
    full, small = Response(model).at(points), Response(reduced).at(points)
    return bool(np.all(np.abs(full - small) <= 1e-7 * np.abs(full).max(axis=(1, 2), keepdims=True)))


def _schur(model: StateSpace) -> tuple[Array, Array, Array, Array]:
    """The real Schur form T of the balanced rate matrix, its basis, and B and C in that basis."""
    if model.states == 0:
        return model.A, model.A, model.B, model.C
    s = balancing(model.delta_A, model.B, model.C)
    T, Q = (np.asarray(M, dtype=np.float64) for M in linalg.schur(model.delta_A * s / s[:, None]))
    return T, Q * s[:, None], Q.T @ (model.B / s[:, None]), model.C * s @ Q


def _block_size(T: Array, row: int) -> int:
    return 2 if row + 1 < len(T) and T[row + 1, row] else 1


def _eigenvalues(T: Array) -> ComplexArray:
    """The eigenvalues of a real Schur form, in the order of its diagonal."""
    values = T.diagonal().astype(np.complex128)
    imaginary = 1j * np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    values[:-1] += imaginary
    values[1:] -= imaginary
    return values


def _coupling(T: Array, start: int, end: int) -> Array:
    """X with T11 X - X T22 = -T12, which parts rows start:end from those after them."""
    block = slice(start, end)
    X, scale, _ = lapack.dtrsyl(T[block, block], T[end:, end:], -T[block, end:], isgn=-1)
    with np.errstate(all="ignore"):  # equal poles give infinity, which no bound admits
        return np.asarray(X / scale, dtype=np.float64)


def _decouple(X: Array, start: int, end: int, B: Array, C: Array) -> None:
    B[start:end] -= X @ B[end:]
    C[:, end:] += C[:, start:end] @ X
