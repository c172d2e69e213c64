"""Diagonal scalings of states and of channels."""

import numpy as np
from scipy.linalg import lapack

from zedloop.engine.linalg.matrices import Matrix


def balancing(A: Matrix, B: Matrix | None = None, C: Matrix | None = None) -> Matrix:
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


def channel_sizes(gains: Matrix) -> tuple[Matrix, Matrix]:
    """A column and a row of sizes that bring every output's and input's largest gain to 1."""
    rows = gains.max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    columns = (gains / rows).max(axis=0, keepdims=True)
    columns[columns == 0] = 1.0
    return rows, columns
