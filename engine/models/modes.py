"""Modal decompositions of a model, its stability, and its minimal realisation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.linalg import schur
from zedloop.engine.linalg.matrices import balancing
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace, balanced, parallel

# A pole this near the stability boundary, relative to the fastest pole, is on it.
BOUNDARY = 1e-12
# Poles this close, relatively, may be copies of one pole that rounding has moved apart.
SAME_POLE = 1e-4
# A direction this weak, after scaling, is uncontrollable or unobservable.
RANK_TOLERANCE = 1e-9
# A singular value of A below this fraction of the largest is zero: its direction is an integrator.
NULL = 1e-14
# A pole whose damping ratio is within this of zero is marginally stable. Rounding moves a double
# pole off the axis by a few times 1e-8, and both copies must stay on the same side of the limit.
UNDAMPED = 1e-7


class StabilitySplit(NamedTuple):
    """Three continuous models that add up to a model, less its delay."""

    integrators: StateSpace
    unstable: StateSpace  # with the undamped oscillators
    stable: StateSpace  # with the feedthrough

    @property
    def nondecaying(self) -> StateSpace:
        """The marginally stable and the unstable modes, integrators first."""
        return parallel(self.integrators, self.unstable)

    @property
    def oscillators(self) -> ComplexArray:
        poles = self.unstable.poles()
        return poles[poles.real <= UNDAMPED * np.abs(poles)]

    @property
    def unintegrated(self) -> Array:
        """The projection onto the inputs that drive no integrator."""
        B = self.integrators.B
        return np.asarray(np.eye(B.shape[1]) - np.linalg.pinv(B) @ B)


def growth(eigenvalues: AnyArray, sampled: bool) -> Array:
    """How fast the modes with these eigenvalues of `StateSpace.delta_A` grow: Re s, or |z| - 1."""
    if not sampled:
        return np.asarray(eigenvalues.real, dtype=np.float64)
    squared_less_one = 2 * eigenvalues.real + np.abs(eigenvalues) ** 2
    return np.asarray(squared_less_one / (np.abs(1 + eigenvalues) + 1))


def count_unstable(delta_A: Array, sampled: bool) -> int:
    """How many modes of x' = delta_A x, or of x+ = x + delta_A x, do not decay."""
    eigenvalues = np.linalg.eigvals(delta_A)
    noise = np.finfo(float).eps * len(delta_A) * np.abs(eigenvalues).max(initial=0.0)
    return int(np.sum(growth(eigenvalues, sampled) >= -8 * noise))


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
    mask = np.asarray(chosen(schur.eigenvalues(T) + shift), dtype=np.int32)
    k = int(mask.sum())
    if 0 < k < model.states:
        T, Q, _, _, k, *_ = lapack.dtrsen(mask, T, np.eye(len(T)), job="N")
        Z, B, C = Z @ Q, Q.T @ B, C @ Q
    if 0 < k < model.states:  # k has grown if only one pole of a complex pair was marked
        schur.decouple(schur.coupling(T, 0, k), 0, k, B, C)
    first = replace(model, D=np.zeros_like(model.D)).with_delta_A(T[:k, :k], B[:k], C[:, :k])
    return first, model.with_delta_A(T[k:, k:], B[k:], C[:, k:]), Z[:, :k]


def split_integrators(model: StateSpace) -> tuple[StateSpace, StateSpace]:
    """The poles at s = 0 or z = 1, with a strictly triangular `delta_A`, and the rest with D.

    Rounding scatters the eigenvalues of a chain of integrators, so null spaces find them instead.
    """
    model = balanced(model)
    A, B, C, k = model.delta_A.copy(), model.B.copy(), model.C.copy(), 0
    size = np.abs(A).sum(axis=0).max(initial=0.0 if model.sample_time is None else 0.1)
    while k < len(A):
        if np.linalg.svd(A[k:, k:], compute_uv=False)[-1] > NULL * size:
            break
        k += schur.deflate(A, B, C, k, NULL * size)
    if 0 < k < len(A):
        X = linalg.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
        schur.decouple(np.asarray(X, dtype=np.float64), 0, k, B, C)
    chain = replace(model, D=np.zeros_like(model.D)).with_delta_A(A[:k, :k], B[:k], C[:, :k])
    return chain, model.with_delta_A(A[k:, k:], B[k:], C[:, k:])


def split_by_stability(model: StateSpace) -> StabilitySplit:
    """Separate a continuous model's stable modes, with a damping ratio above `UNDAMPED`."""
    integrators, rest = split_integrators(replace(model, delay=0.0))
    unstable, stable, _ = split(rest, lambda poles: poles.real >= -UNDAMPED * np.abs(poles))
    return StabilitySplit(integrators, unstable, stable)


def modal_parts(model: StateSpace, bound: float, together: float = 0.0) -> list[StateSpace]:
    """Small models, with no feedthrough, that add up to the model less its D.

    Each holds a real pole, a complex pair, or a quasi-triangular cluster. Poles stay together if
    separating them takes a transformation larger than `bound` (Bavely and Stewart's method), or if
    they lie within the relative distance `together`.
    """
    T, _, B, C = _schur(model)
    n, start, parts = model.states, 0, []
    floor = np.sqrt(BOUNDARY) * np.abs(T).max(initial=0.0)
    bare = replace(model, D=np.zeros_like(model.D))
    if not bound:
        return [bare.with_delta_A(T, B, C)]
    while start < n:
        end = start + schur.block_size(T, start)
        while end < n:
            eigenvalues = schur.eigenvalues(T)
            gaps = np.abs(eigenvalues[end:, None] - eigenvalues[start:end]).min(axis=1)
            nearest = end + int(np.argmin(gaps))
            if not together or gaps.min() > together * (abs(eigenvalues[nearest]) + floor):
                X = schur.coupling(T, start, end)
                if np.abs(X).max() <= bound:
                    schur.decouple(X, start, end, B, C)
                    T[start:end, end:] = 0.0
                    break
            if nearest >= end + schur.block_size(T, end):
                T, Q, _ = lapack.dtrexc(T, np.eye(n), nearest + 1, end + 1)
                B, C = Q.T @ B, C @ Q
            end += schur.block_size(T, end)
        block = slice(start, end)
        parts.append(bare.with_delta_A(T[block, block].copy(), B[block].copy(), C[:, block].copy()))
        start = end
    return parts


def minimal(model: StateSpace) -> StateSpace:
    """The model without its uncontrollable and unobservable modes."""
    if model.states == 0:
        return model
    parts = modal_parts(model, bound=1e4, together=SAME_POLE)
    # Channels differ in units, so each is weighed against its own strongest mode.
    inputs = np.max([np.abs(part.B).max(axis=0) for part in parts], axis=0)
    outputs = np.max([np.abs(part.C).max(axis=1) for part in parts], axis=0)
    inputs[inputs == 0], outputs[outputs == 0] = 1.0, 1.0
    minimal_parts = [_minimal_part(part, inputs, outputs[:, None]) for part in parts]
    reduced = replace(parallel(*minimal_parts), D=model.D)
    return reduced if reduced.states < model.states and _same(model, reduced) else model


def _minimal_part(part: StateSpace, input_sizes: Array, output_sizes: Array) -> StateSpace:
    """The controllable subspace, and then the observable subspace of that."""
    delta_A, B, C = part.delta_A, part.B, part.C
    V = _krylov(delta_A, B / input_sizes)
    delta_A, B, C = V.T @ delta_A @ V, V.T @ B, C @ V
    V = _krylov(delta_A.T, (C / output_sizes).T, np.abs(part.C / output_sizes).max())
    return part.with_delta_A(V.T @ delta_A @ V, V.T @ B, C @ V)


def _krylov(A: Array, B: Array, size: float = 0.0) -> Array:
    """An orthonormal basis of the span of B, A B, A^2 B and so on."""
    basis, block = np.zeros((len(A), 0)), B
    size = max(size, np.abs(B).max(initial=0.0))
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, weights, _ = np.linalg.svd(block, full_matrices=False)
        fresh = U[:, weights > RANK_TOLERANCE * size]
        basis, block, size = np.hstack([basis, fresh]), A @ fresh, np.abs(A).max()
    return basis


def _same(model: StateSpace, reduced: StateSpace) -> bool:
    """Whether the responses agree at a point near each pole."""
    sizes = np.abs(np.linalg.eigvals(model.delta_A))
    sizes = sizes[sizes > np.sqrt(BOUNDARY) * sizes.max()]
    points = np.exp(1j) * (np.unique(sizes) if sizes.size else np.ones(1))
    full, small = Response(model).at(points), Response(reduced).at(points)
    return bool(np.all(np.abs(full - small) <= 1e-7 * np.abs(full).max(axis=(1, 2), keepdims=True)))


def _schur(model: StateSpace) -> tuple[Array, Array, Array, Array]:
    """The real Schur form T of the balanced `delta_A`, its basis, and B and C in that basis."""
    if model.states == 0:
        return model.A, model.A, model.B, model.C
    s = balancing(model.delta_A, model.B, model.C)
    T, Q = schur.real_schur(model.delta_A * s / s[:, None])
    return T, Q * s[:, None], Q.T @ (model.B / s[:, None]), model.C * s @ Q
