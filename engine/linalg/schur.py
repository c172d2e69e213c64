"""The real Schur form, and changes of basis that separate the modes of (A, B, C)."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from zedloop.engine.arrays import Array, ComplexArray


def real_schur(A: Array) -> tuple[Array, Array]:
    """The quasi-triangular T and the orthogonal Q with A = Q T Q'."""
    T, Q = linalg.schur(A)
    return np.asarray(T, dtype=np.float64), np.asarray(Q, dtype=np.float64)


def block_size(T: Array, row: int) -> int:
    """The size of the diagonal block that starts at `row`: 2 for a complex pair, otherwise 1."""
    return 2 if row + 1 < len(T) and T[row + 1, row] else 1


def diagonal_blocks(T: Array) -> Iterator[slice]:
    """The rows of each diagonal block."""
    start = 0
    while start < len(T):
        end = start + block_size(T, start)
        yield slice(start, end)
        start = end


def eigenvalues(T: Array) -> ComplexArray:
    """The eigenvalues of a real Schur form, in the order of its diagonal."""
    values = T.diagonal().astype(np.complex128)
    imaginary = 1j * np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    values[:-1] += imaginary
    values[1:] -= imaginary
    return values


def coupling(T: Array, start: int, end: int) -> Array:
    """X with T11 X - X T22 = -T12, which separates rows start:end from those after them."""
    block = slice(start, end)
    X, scale, _ = linalg.lapack.dtrsyl(T[block, block], T[end:, end:], -T[block, end:], isgn=-1)
    with np.errstate(all="ignore"):  # equal poles give infinity, which exceeds any caller's bound
        return np.asarray(X / scale, dtype=np.float64)


def decouple(X: Array, start: int, end: int, B: Array, C: Array) -> None:
    """Apply to B and C, in place, the change of basis that `coupling` gave."""
    B[start:end] -= X @ B[end:]
    C[:, end:] += C[:, start:end] @ X


def deflate(A: Array, B: Array, C: Array, k: int, negligible: float = -np.inf) -> int:
    """Rotate the null space of A[k:, k:] to the front, in place, and make it exactly null.

    It is spanned by the weakest singular vector, and any others with a value up to `negligible`.
    Returns its dimension.
    """
    _, sigma, Vt = np.linalg.svd(A[k:, k:])
    found, Q = max(int(np.sum(sigma <= negligible)), 1), Vt[::-1].T
    A[:, k:], C[:, k:] = A[:, k:] @ Q, C[:, k:] @ Q
    A[k:], B[k:] = Q.T @ A[k:], Q.T @ B[k:]
    A[k:, k : k + found] = 0.0
    return found
