"""Nehari's problem: the nearest stable model to an unstable one, both in s or both in w."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.linalg.gramians import balanced_truncation, gramian_factor
from zedloop.engine.models.modes import split
from zedloop.engine.models.state_space import StateSpace, balanced, parallel

# Hankel singular values this close, relatively, are one repeated value.
REPEATED = 1e-7
# Those below this fraction of the largest are rounding errors.
NEGLIGIBLE = 1e-8


def nehari(model: StateSpace) -> StateSpace:
    """Nearest in peak gain (Glover, 1984, theorem 6.3).

    The distance is the largest Hankel singular value of the unstable part, and as many states are
    lost as that value is repeated.
    """
    unstable, stable, _ = split(model, lambda poles: poles.real >= 0)
    if unstable.states == 0:
        return model
    mirror, hankel = balanced_realisation(_mirrored(unstable))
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
    unstable, stable, _ = split(model, lambda poles: poles.real >= 0)
    # The unstable part's term at time 0 is its value at z = 0, which is w = -1.
    now = -unstable.C @ np.linalg.solve(np.eye(unstable.states) + unstable.A, unstable.B)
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
    A, B, C = model.A, model.B, model.C
    left, right, hankel = balanced_truncation(
        gramian_factor(A, B), gramian_factor(A.T, C.T), NEGLIGIBLE
    )
    return StateSpace(left @ A @ right, left @ B, C @ right, model.D), hankel
