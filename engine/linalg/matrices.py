"""Operations on a stack of matrices, one for each frequency."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Stack = NDArray[Any]  # real or complex, with the matrices in the last two axes


def adjoint(matrices: Stack) -> Stack:
    return matrices.conj().mT


def inverse(matrices: Stack) -> Stack:
    """LAPACK is slow on a stack of scalars, so those are divided."""
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


def gains(matrices: Stack) -> NDArray[np.float64]:
    """The 2-norm of each matrix."""
    if min(matrices.shape[1:]) == 1:
        return np.asarray(np.sqrt((matrices.real**2 + matrices.imag**2).sum(axis=(1, 2))))
    return np.asarray(np.linalg.svd(matrices, compute_uv=False)[:, 0], dtype=np.float64)


def real_rows(matrices: Stack) -> Matrix:
    """All rows in one real matrix: their real parts, and below those their imaginary parts."""
    rows = matrices.reshape(math.prod(matrices.shape[:-1]), matrices.shape[-1])
    return np.vstack([rows.real, rows.imag])
