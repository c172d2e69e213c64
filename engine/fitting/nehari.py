"""The nearest stable model to an unstable one, both continuous or both in w."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from zedloop.engine.models.modes import split
from zedloop.engine.models.state_space import Array, StateSpace, balanced, parallel, static

# Hankel singular values this close are one repeated value, and this small are rounding.
REPEATED = 1e-7
NEGLIGIBLE = 1e-8


def nehari(model: StateSpace) -> StateSpace:
    """Nearest in peak gain (Glover, 1984, theorem 6.3).

    The distance is the largest Hankel singular value of the unstable part, and as many states are
    lost as that value is repeated.
    """
    growing, stable, _ = split(model, lambda poles: poles.real >= 0)
    if growing.states == 0:
        return model
    mirror, hankel = balanced_realisation(_mirrored(growing))
    if mirror.states == 0:
        return stable
    sigma = hankel[0]
    r = int(np.sum(hankel > sigma * (1 - REPEATED)))
    A, B, C, rest = mirror.A[r:, r:], mirror.B[r:], mirror.C[:, r:], hankel[r:]
    U = -np.linalg.pinv(mirror.C[:, :r].T, rcond=REPEATED) @ mirror.B[:r]
    gamma = (rest**2 - sigma**2)[:, None]
    nearest = StateSpace(
        (sigma**2 * A.T + rest[:, None] * A * rest - sigma * C.T @ U @ B.T) / gamma,
        (rest[:, None] * B + sigma * C.T @ U) / gamma,
        C * rest + sigma * U @ B.T,
        -sigma * U,
    )
    return parallel(stable, _mirrored(nearest))


def l2(model: StateSpace) -> StateSpace:
    """Nearest in energy on the unit circle: the impulse response before time 0 is dropped."""
    growing, stable, _ = split(model, lambda poles: poles.real >= 0)
    # The unstable part's term at time 0 is its value at z = 0, which is w = -1.
    now = -growing.C @ np.linalg.solve(np.eye(growing.states) + growing.A, growing.B)
    return replace(stable, D=stable.D + now)


PROJECTIONS: dict[str, Callable[[StateSpace], StateSpace]] = {"nehari": nehari, "l2": l2}


def _mirrored(model: StateSpace) -> StateSpace:
    """G(-s)."""
    return replace(model, A=-model.A, C=-model.C)


def balanced_realisation(model: StateSpace) -> tuple[StateSpace, Array]:
    """A stable model with equal diagonal Gramians, and that diagonal, largest first."""
    if model.states == 0:
        return model, np.zeros(0)
    model = balanced(model)
    reach, sight = _gramian_root(model.A, model.B), _gramian_root(model.A.T, model.C.T)
    U, hankel, Vt = np.linalg.svd(sight.T @ reach)
    k = int(np.sum(hankel > NEGLIGIBLE * hankel[0]))
    if k == 0:
        return static(model.D), hankel[:0]
    root = np.sqrt(hankel[:k])
    right, left = reach @ Vt[:k].T / root, (sight @ U[:, :k] / root).T
    return StateSpace(left @ model.A @ right, left @ model.B, model.C @ right, model.D), hankel[:k]


def _gramian_root(A: Array, B: Array) -> Array:
    T, Q = linalg.schur(A)
    X, scale, _ = linalg.lapack.dtrsyl(T, T, -Q.T @ B @ B.T @ Q, tranb="T")
    values, vectors = np.linalg.eigh((X + X.T) / (2 * scale))
    return np.asarray(Q @ vectors * np.sqrt(np.maximum(values, 0.0)), dtype=np.float64)
