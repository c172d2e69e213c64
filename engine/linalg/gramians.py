"""Gramians, and balanced truncation by the square-root method (Tombs and Postlethwaite, 1987)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from zedloop.engine.arrays import Array
from zedloop.engine.linalg.schur import real_schur


class Truncation(NamedTuple):
    """The balanced, truncated model is (left A right, left B, C right)."""

    left: Array
    right: Array
    hankel: Array  # the Hankel singular values of the states that remain, largest first


def gramian_factor(A: Array, B: Array) -> Array:
    """L for which X = L L' solves A X + X A' + B B' = 0, with A stable."""
    T, Q = real_schur(A)
    X, scale, _ = lapack.dtrsyl(T, T, -Q.T @ B @ B.T @ Q, tranb="T")
    values, vectors = np.linalg.eigh((X + X.T) / (2 * scale))
    return np.asarray(Q @ vectors * np.sqrt(np.maximum(values, 0.0)), dtype=np.float64)


def balanced_truncation(
    controllability: Array, observability: Array, tolerance: float, order: int | None = None
) -> Truncation:
    """From factors L of the two Gramians L L', keeping at most `order` states.

    States whose Hankel singular value is below `tolerance` times the largest are dropped too.
    """
    U, hankel, Vt = np.linalg.svd(observability.T @ controllability)
    k = int(np.sum(hankel[:order] > tolerance * hankel[0]))
    root = np.sqrt(hankel[:k])
    left, right = (observability @ U[:, :k] / root).T, controllability @ Vt[:k].T / root
    return Truncation(left, right, hankel[:k])
