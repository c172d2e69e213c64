"""Worst-case peak gains: upper bounds on the l1 norms of impulse responses.

The first samples are summed exactly. Later ones are taken in windows that keep doubling, each
bounded through its energy (Cauchy and Schwarz), and a geometric series bounds the rest. So a pole
that takes 1e9 samples to decay costs thirty rounds.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.arrays import AnyArray, Array

# There are 2^5 windows of each length, which overstates a ringing response by about a tenth.
WINDOW_DOUBLINGS = 5
# A response that has not decayed after windows of 2^36 samples is taken to have no bound.
MOST_ROUNDS = 36
# Once a single window shrinks the state this much, the rest is far below any rounding.
DECAYED = 1e-2
# Covers the rounding of this computation itself.
SLACK = 1 + 1e-6


def peak_gains(delta_A: Array, B: Array, C: Array, D: Array, samples: float = math.inf) -> Array:
    """(outputs, inputs): the most that an input within 1 can make of each output.

    The model is x+ = x + delta_A x + B u, y = C x + D u, and it runs from rest for `samples`.
    """
    if len(C) < B.shape[1]:
        return peak_gains(delta_A.T, C.T, B.T, D.T, samples).T
    return np.asarray(SLACK * (np.abs(D) + _summed_norms(delta_A, B.T[:, :, None], C, samples).T))


def joint_peak(delta_A: Array, B: Array, C: Array, D: Array) -> Array:
    """(outputs,): a looser bound for all inputs at once, at the cost of one."""
    B = B[:, B.any(axis=0)]
    later = math.sqrt(B.shape[1]) * _summed_norms(delta_A, B[None], C, math.inf)[0]
    return np.asarray(SLACK * (np.abs(D).sum(axis=1) + later))


def reached(links: AnyArray, start: ArrayLike) -> AnyArray:
    """The mask of all that `start` leads to, where links[i, j] says that j feeds i."""
    found, fresh = np.array(start), np.array(start)
    while fresh.any():
        fresh = links[:, fresh].any(axis=1) & ~found
        found |= fresh
    return found


def _summed_norms(delta_A: Array, groups: Array, C: Array, samples: float) -> Array:
    """(groups, outputs): the sum over k of the length of each row of C A^k G, for each group G."""
    total = np.zeros((len(groups), len(C)))
    # An integrator that nothing disturbs must not make the bound infinite.
    live = reached(delta_A != 0, groups.any(axis=(0, 2))) & reached(delta_A.T != 0, C.any(axis=0))
    if not live.any():
        return total
    n = int(live.sum())
    # `factor` is a square root of the window's Gramian, which keeps small differences accurate.
    factor, view, window, elapsed = groups[:, live], C[:, live], 1, 0
    powers = [delta_A[np.ix_(live, live)] + np.eye(n)]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(MOST_ROUNDS):
            while len(powers) <= WINDOW_DOUBLINGS:
                powers.append(powers[-1] @ powers[-1])
            views = view
            for power in powers[:-1]:
                views = np.vstack([views, views @ power])
            energies = np.linalg.norm(views @ factor, axis=2).reshape(len(groups), -1, len(C))
            count = math.ceil(min((samples - elapsed) / window, energies.shape[1]))
            total += math.sqrt(window) * energies[:, :count].sum(axis=1)
            view, elapsed = view @ powers[-1], elapsed + count * window
            if not np.isfinite(total).all():
                break
            if elapsed >= samples:
                return total
            if (shrink := np.linalg.norm(powers[0])) < DECAYED:
                sizes = np.outer(np.linalg.norm(factor, axis=(1, 2)), np.linalg.norm(view, axis=1))
                return np.asarray(total + math.sqrt(window) * sizes / (1 - shrink))
            factor, window = np.concatenate([factor, powers.pop(0) @ factor], axis=2), 2 * window
            if factor.shape[2] > n:
                factor = np.swapaxes(np.linalg.qr(np.swapaxes(factor, 1, 2), mode="r"), 1, 2)
    return np.full_like(total, np.inf)
