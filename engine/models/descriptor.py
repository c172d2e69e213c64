"""Descriptor models, E x' = A x + B u, as ordinary state spaces.

The algebraic part is deflated by orthogonal steps (Van Dooren's staircase), then decoupled from
the dynamics by a generalised Sylvester equation, which a finite series solves.
"""

from dataclasses import replace

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace, require_finite

# A singular value below this fraction of the scaled matrix's largest is rounding.
RANK = 1e-13
# So is a coefficient of s, s^2, ... below this fraction of the factors that it is a product of.
VANISHES = 1e-12
# Every step is a full SVD. Physical models have an index of 3 at the most.
HIGHEST_INDEX = 16


def from_descriptor(E: Array, model: StateSpace) -> StateSpace:
    """The model with E ahead of x' or x+. If E is invertible the states stay as they are."""
    n = model.states
    if E.shape != (n, n):
        size = " by ".join(map(str, E.shape))
        raise DesignError(f"E is {size} but A is {n} by {n}", "Give E the size of A.")
    require_finite("E", E)
    if n == 0:
        return model
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        rows, columns = _scales(E, model.A)
        E, A, B = rows * E * columns, rows * model.A * columns, rows * model.B
        Q, Z, sizes = _staircase(E, A)
        if not sizes:
            A, B = _solve(E, rows * model.A), _solve(E, B)
            return replace(model, A=columns[:, None] * A, B=columns[:, None] * B)
        transformed = replace(model, A=Q @ A @ Z, B=Q @ B, C=model.C * columns @ Z)
        return _finite_part(Q @ E @ Z, transformed, sizes)


def _scales(E: Array, A: Array) -> tuple[Array, Array]:
    """Powers of two for the equations and the states, so that picofarads do not pass for zeros."""

    def inverse(M: Array, axis: int) -> Array:
        largest = np.abs(M).max(axis=axis)
        return np.asarray(2.0 ** -np.round(np.log2(np.where(largest > 0, largest, 1.0))))

    rows = inverse(E, 1)[:, None]
    columns = inverse(rows * E, 0)
    algebraic, free = ~E.any(axis=1), ~E.any(axis=0)
    # Rows and columns that are zero in E are scaled until their entries of A match the dynamics.
    dynamics = (rows * A * columns)[~algebraic][:, ~free]
    speed = 1 / inverse(dynamics.reshape(1, -1), 1)[0] if E.any() else 1.0
    for _ in range(4):
        rows[algebraic] *= speed * inverse(rows * A * columns, 1)[algebraic, None]
        columns[free] *= speed * inverse(rows * A * columns, 0)[free]
    return rows, columns


def _staircase(E: Array, A: Array) -> tuple[Array, Array, list[int]]:
    """Orthogonal Q and Z that make Q (s E - A) Z block triangular, with its infinite part last.

    Also the sizes of that part's steps, from the last up.
    """
    k = len(E)
    Q, Z, sizes = np.eye(k), np.eye(k), list[int]()
    floor = RANK * np.sqrt(k) * np.linalg.norm(E, 2)
    while k:
        U, weights, _ = np.linalg.svd(Q[:k] @ E @ Z[:, :k])
        rank = int(np.sum(weights > floor))
        if rank == k:
            break
        if len(sizes) == HIGHEST_INDEX:
            raise DesignError(
                f"the equations' index is above the limit of {HIGHEST_INDEX}",
                "Eliminate some algebraic states.",
            )
        Q[:k] = U.T @ Q[:k]
        _, weights, V = np.linalg.svd(Q[rank:k] @ A @ Z[:, :k])
        if weights[-1] <= RANK * np.linalg.norm(np.abs(Q[rank:k]) @ np.abs(A)):
            raise DesignError(
                "s E - A is singular for every s, so the equations do not fix the states",
                "Look for an equation that is missing or is given twice.",
            )
        Z[:, :k] = Z[:, :k] @ V[::-1].T
        sizes.append(k - rank)
        k = rank
    return Q, Z, sizes


def _finite_part(E: Array, model: StateSpace, sizes: list[int]) -> StateSpace:
    """The dynamics of a pencil in staircase form, with the algebraic part as feedthrough."""
    A, B, C = model.A, model.B, model.C
    k = len(A) - sum(sizes)
    step = np.repeat(np.arange(len(sizes)), sizes[::-1])
    # What the staircase made zero is set to zero, which makes N nilpotent exactly.
    inverse = np.linalg.inv(A[k:, k:] * (step[:, None] <= step))
    N = inverse @ (E[k:, k:] * (step[:, None] < step))
    R = np.zeros((k, len(N)))
    for _ in sizes:
        R = _solve(E[:k, :k], (A[:k, k:] + A[:k, :k] @ R) @ N - E[:k, k:])
    B2, C2 = inverse @ B[k:], C[:, :k] @ R + C[:, k:]
    # The algebraic part adds -sum of s^i C2 N^i B2, which is proper if the terms past i = 0 are
    # only rounding. The rounding of each factor is proportional to these sizes.
    B2_size = np.abs(inverse).sum(axis=1)[:, None] * np.abs(B).max(axis=0)
    C2_size = np.abs(C).max(axis=1)[:, None] * (1 + np.abs(R).sum(axis=0))
    N_size = np.abs(inverse).sum(axis=1)[:, None] * (step[:, None] < step) * np.abs(E).max()
    term, noise = B2, B2_size
    for _ in sizes[1:]:
        term, noise = N @ term, np.abs(N) @ noise + N_size @ np.abs(term)
        if np.any(np.abs(C2 @ term) > VANISHES * (np.abs(C2) @ noise + C2_size @ np.abs(term))):
            cause = "the descriptor model is improper: its output"
            if model.sample_time:
                raise DesignError(f"{cause} needs future inputs", "Add a delay of a sample.")
            raise DesignError(
                f"{cause} holds a derivative of its input", "Add a derivative filter."
            )
    driven = B[:k] - (A[:k, k:] + A[:k, :k] @ R) @ B2
    A1, B1 = _solve(E[:k, :k], A[:k, :k]), _solve(E[:k, :k], driven)
    return replace(model, A=A1, B=B1, C=C[:, :k], D=model.D - C2 @ B2)


def _solve(E: Array, right: Array) -> Array:
    return np.asarray(np.linalg.solve(E, right), dtype=np.float64)
