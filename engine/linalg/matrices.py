"""Scalings of a matrix, and operations on a stack of matrices, one for each frequency."""

import math

import numpy as np
from scipy.linalg import lapack

from zedloop.engine.arrays import AnyArray, Array


def adjoint(matrices: AnyArray) -> AnyArray:
    return matrices.conj().mT


def inverse(matrices: AnyArray) -> AnyArray:
    """LAPACK is slow on a stack of scalars, so those are divided."""
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


def gains(matrices: AnyArray) -> Array:
    """The 2-norm of each matrix."""
    if min(matrices.shape[1:]) == 1:
        return np.asarray(np.sqrt((matrices.real**2 + matrices.imag**2).sum(axis=(1, 2))))
    return np.asarray(np.linalg.svd(matrices, compute_uv=False)[:, 0], dtype=np.float64)


def real_rows(matrices: AnyArray) -> Array:
    """All rows in one real matrix: their real parts, and below those their imaginary parts."""
    rows = matrices.reshape(math.prod(matrices.shape[:-1]), matrices.shape[-1])
    return np.vstack([rows.real, rows.imag])


def balancing(A: Array, B: Array | None = None, C: Array | None = None) -> Array:
    """Powers of two s for which the states x / s give rows and columns of like size."""
    n = len(A)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = np.abs(A)
    if not np.isfinite(bordered).all():
        raise FloatingPointError("a matrix has overflowed")
    if B is not None and C is not None:
        # B and C fix the scale of states that A leaves free, but their units must not outweigh A.
        size = bordered.max() or 1.0
        fed, read = np.abs(B).sum(1), np.abs(C).sum(0)
        bordered[:n, n] = fed * (size / (fed.max(initial=0.0) or 1.0))
        bordered[n, :n] = read * (size / (read.max(initial=0.0) or 1.0))
    scale = lapack.dgebal(bordered, scale=1, permute=0)[3]
    return np.asarray(scale[:n] / scale[n], dtype=np.float64)


def channel_sizes(gains: Array) -> tuple[Array, Array]:
    """A column and a row of sizes that bring every output's and input's largest gain to 1."""
    rows = gains.max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    columns = (gains / rows).max(axis=0, keepdims=True)
    columns[columns == 0] = 1.0
    return rows, columns
