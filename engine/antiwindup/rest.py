"""A discrete controller at rest: its state for a bumpless start, and its steady output.

For a scheduled controller each of these is a static LFR.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import DesignError
from zedloop.engine.linalg.matrices import balancing
from zedloop.engine.models.scheduled.box import ends
from zedloop.engine.models.scheduled.lfr import LFR, require_well_posed
from zedloop.engine.models.state_space import StateSpace, block_diagonal

# A sum or a singular value below this fraction of its terms is rounding error.
NOISE = 1e-12
# If the equations differ by this factor between the middle of the box and the point where Delta is
# zero, the LFR is recentred on the middle before they are solved.
FAR = 1e3


def resting_state(model: StateSpace) -> Array:
    """X (states, inputs + outputs) such that the state X [e; u] answers the input e with u.

    Of all such states it is the one that moves least, so integrators hold the output where there
    are any. An output that no state can set comes as near as it can.
    """
    n, (p, m) = model.states, model.D.shape
    if n == 0:
        return np.zeros((0, m + p))
    s, sizes, delta_A, C = _scaled(model)
    particular = np.linalg.pinv(C) @ (np.hstack([-model.D, np.eye(p)]) / sizes[:, None])
    free = linalg.null_space(C)
    motion = delta_A @ particular + np.hstack([model.B / s[:, None], np.zeros((n, p))])
    X = particular - free @ np.linalg.lstsq(delta_A @ free, motion, rcond=1e-13)[0]
    X[np.abs(X) < 1e-13 * np.abs(X).max(axis=0)] = 0.0
    return np.asarray(X * s[:, None])


def _scaled(model: StateSpace) -> tuple[Array, Array, Array, Array]:
    """Scales for the states and for the outputs, then A - I and C with those divided out."""
    s = balancing(model.delta_A, model.B, model.C)
    sizes = np.abs(model.C * s).max(axis=1)
    sizes[sizes == 0] = 1.0
    return s, sizes, model.delta_A * s / s[:, None], model.C * s / sizes[:, None]


def scheduled_rest(model: LFR) -> tuple[LFR, bool]:
    """From [input; wanted output] to the state for a bumpless start, and whether it always holds.

    The equations are those that `resting_state` solves in the middle of the box: the output is
    the wanted one, and the state does not move in the directions that this leaves free. If they
    have no solution somewhere in the box, the middle's state is used everywhere.
    """
    n, m, p = model.states, model.inputs, model.outputs
    frozen = model.freeze(np.mean(ends(model.ranges), axis=0))
    on_motion, on_output, on_state = _equations(frozen)
    left = np.block([[on_motion, on_output], [np.zeros((n, n + p))]])
    direct = np.block([[on_state, np.zeros((n, m)), -on_output], [np.eye(n, n + m + p)]])
    if rest := _solved(model, left, np.eye(n + m, n + m + p), direct, n):
        return rest, True
    return replace(model, M=resting_state(frozen), states=0, blocks=()), False


def settled_output(model: LFR, V: Array, W: Array) -> LFR | None:
    """From [state; input] to the output, once the state has moved along V until W^T x stops."""
    (n, k), m, p = V.shape, model.inputs, model.outputs
    right = np.hstack([np.vstack([V, np.zeros((m, k))]), np.eye(n + m)])
    return _solved(model, block_diagonal([W.T, np.eye(p)]), right, np.zeros((k + p, k + n + m)), k)


def _solved(model: LFR, left: Array, right: Array, direct: Array, k: int) -> LFR | None:
    """left [A - I, B; C, D] right + direct, with its first k inputs chosen to zero its first k
    outputs. None if that cannot be done over the whole box."""
    n, size, middle = model.states, model.size, np.mean(ends(model.ranges), axis=0)
    identity = block_diagonal([np.eye(n), np.zeros((model.outputs, model.inputs))])
    J = (left @ (model.closed(middle[None])[0] - identity) @ right + direct)[:k, :k]
    for about in (model, _recentred(model, middle)):
        A, B1, B2, C1, D11, D12, C2, D21, D22 = about.matrices
        outer = _product(left, np.block([[A - np.eye(n), B2], [C2, D22]]), right) + direct
        M = np.block(
            [
                [outer, _product(left, np.vstack([B1, D21]))],
                [_product(np.hstack([C1, D12]), right), D11],
            ]
        )
        try:
            ratios = np.abs(np.linalg.eigvals(np.linalg.solve(J, M[:k, :k])))
            if not 1 / FAR < ratios.min() <= ratios.max() < FAR:
                continue
            unknown = -_product(np.linalg.inv(M[:k, :k]), M[:k, k:])
            M = _product(M[k:], np.vstack([unknown, np.eye(unknown.shape[1])]))
            solved = replace(about, M=np.roll(M, (size, size), axis=(0, 1)), states=0)
            require_well_posed(solved)
        except (DesignError, np.linalg.LinAlgError):
            break
        return solved
    return None


def _product(first: AnyArray, *others: AnyArray) -> Array:
    """A matrix product in which entries that cancel are exactly zero."""
    for other in others:
        product = first @ other
        first = np.where(np.abs(product) > NOISE * (np.abs(first) @ np.abs(other)), product, 0.0)
    return first


def _equations(model: StateSpace) -> tuple[Array, Array, Array]:
    """Weights on the state's motion, the output's error and the state: n equations in all."""
    n, p = model.states, model.outputs
    s, sizes, delta_A, C = _scaled(model)
    U, weights, V = np.linalg.svd(C)
    seen = int(np.sum(weights > NOISE))
    free = V[seen:].T
    W, speeds, Z = np.linalg.svd(delta_A @ free)
    moving = int(np.sum(speeds > NOISE * np.abs(delta_A).max()))
    rows = np.zeros((n, 2 * n + p))
    rows[:moving, :n] = W.T[:moving]
    rows[moving : moving + seen, n : n + p] = U.T[:seen]
    rows[moving + seen :, n + p :] = Z[moving:] @ free.T  # the remaining directions are zero
    rows[np.abs(rows) < NOISE] = 0.0
    return rows[:, :n] / s, rows[:, n : n + p] / sizes, rows[:, n + p :] / s


def _recentred(model: LFR, origin: Array) -> LFR:
    """The same model, with Delta zero at another point of the box."""
    channels = slice(model.states, model.states + model.size)
    shift = (origin - model.origin)[model.owner]
    z = np.linalg.solve(np.eye(model.size) - model.D11 * shift, model.M[channels])
    M = model.M + model.M[:, channels] * shift @ z
    return replace(model, M=M, offsets=dict(zip(model.ranges, map(float, origin), strict=True)))
