"""The sums of an LFR, rewritten to cost less and round better."""

from dataclasses import replace

import numpy as np

from zedloop.engine.models.scheduled.box import ends, grid
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.scheduled.sparsity import dependence
from zedloop.engine.models.state_space import Array

# A difference below this fraction of its terms is rounding error, and is taken as zero.
CANCELLED = 1e-13
# Terms count as larger or smaller than before when they change by this ratio.
NOTABLY = 2.0


def without_dead_channels(model: LFR) -> LFR:
    """The model without the channels of Delta that nothing drives or nothing reads."""
    _, B1, _, C1, D11, D12, _, D21, _ = model.matrices
    depends, names = dependence(D11), list(model.ranges)
    driven = depends[:, np.count_nonzero(np.hstack([C1, D12]), axis=1) > 0].any(axis=1)
    kept = driven & depends[np.vstack([B1, D21]).any(axis=0)].any(axis=0)
    dead = model.states + np.flatnonzero(~kept)
    M = np.delete(np.delete(model.M, dead, axis=0), dead, axis=1)
    return replace(model, M=M, blocks=tuple((names[k], 1) for k in model.owner[kept]))


def rows_with_z(model: LFR) -> Array:
    """The rows of M over the signals [x, w, u, z], using z wherever that is better.

    An LFR gives u / (1 + p) as u - w, which cancels when p is large, though the solve has just
    found that very value as z. A channel's row uses only the z of earlier blocks.
    """
    n, size, width = model.states, model.size, model.M.shape[1]
    signals, depends = _signal_sizes(model), dependence(model.D11)
    rows = np.hstack([model.M, np.zeros((len(model.M), size))])
    zeros = rows[n : n + size] - np.eye(size, width + size, width)  # each of these sums is zero
    looped = (model.D11 != 0) & depends.T

    def better(new: Array, old: Array) -> bool:
        before, after = np.abs(old) @ signals, np.abs(new) @ signals
        saved = np.count_nonzero(old) - np.count_nonzero(new)
        smaller = saved == 0 and np.any(NOTABLY * after < before)
        return bool((saved > 0 or smaller) and np.all(after <= NOTABLY * before))

    # Later channels go first, since taking one out of a sum can bring in earlier ones.
    pairs = sorted(np.argwhere(looped).tolist(), key=lambda pair: -depends[pair[0]].sum())
    for k, row in enumerate(rows):
        for i, j in pairs:
            if row[n + j] and not (
                n <= k < n + size and (depends[i, k - n] or not depends[k - n, i])
            ):
                new = row - row[n + j] / zeros[i, n + j] * zeros[i]
                new[np.abs(new) < CANCELLED * np.abs(row)] = 0.0
                if better(new, row):
                    row[:] = new
    return rows


def _signal_sizes(model: LFR) -> Array:
    """(points, signals, sources): how large each of [x, w, u, z] is for each unit x and u."""
    n, sources = model.states, model.states + model.inputs
    _, _, _, C1, D11, D12, *_ = model.matrices
    delta = (grid(*ends(model.ranges), 17) - model.origin)[:, model.owner]
    z = np.linalg.solve(np.eye(model.size) - D11 * delta[:, None], np.hstack([C1, D12])[None])
    own = np.broadcast_to(np.eye(sources), (len(delta), sources, sources))
    sizes = np.abs(np.hstack([own[:, :n], delta[:, :, None] * z, own[:, n:], z]))
    return np.asarray(sizes, dtype=np.float64)
