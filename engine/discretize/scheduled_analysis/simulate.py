"""Open-loop runs of any method, and their errors against the exact solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.discretize.methods import chosen_degree, discretize_lfr, require_continuous
from zedloop.engine.errors import DesignError
from zedloop.engine.models.hold import flow
from zedloop.engine.models.scheduled.lfr import LFR, unpacked
from zedloop.engine.models.state_space import Array, StateSpace


@dataclass(frozen=True)
class Errors:
    """Against the exact run with u and p held. A run that overflows has infinite errors.

    `local` is the largest error of one step from exact states, `overall` (the global error) the
    largest error of the state, both in the Euclidean norm. `mean_square` is of the output.
    """

    local: float
    overall: float
    mean_square: float


def step_matrices(
    model: LFR, method: str, sample_time: float, points: Array, degree: int | None = None
) -> Array:
    """[Ad Bd; Cd Dd] for each sample of a schedule (samples, parameters), by any method."""
    chosen_degree(method, degree)
    if method != "exact":
        following = np.vstack([points[1:], points[-1:]])
        return discretize_lfr(model, method, sample_time, degree).closed(points, following)
    require_continuous(model)
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    systems, n = model.closed(distinct), model.states
    for system in systems:
        change, held = flow(system[:n, :n], system[:n, n:], sample_time)
        system[:n] = np.hstack([np.eye(n) + change, held])
    return systems[index.ravel()]


def freeze_sampled(
    model: LFR,
    method: str,
    sample_time: float,
    point: Mapping[str, float] | ArrayLike,
    degree: int | None = None,
) -> StateSpace:
    """The frozen discrete model of any method, `exact` included."""
    system = step_matrices(model, method, sample_time, model.values(point)[None], degree)[0]
    return unpacked(system, len(system) - model.outputs, sample_time)


def _signals(model: LFR, inputs: ArrayLike, schedule: ArrayLike) -> tuple[Array, Array]:
    u, p = (np.asarray(signal, dtype=np.float64) for signal in (inputs, schedule))
    u, p = (signal.reshape(-1, 1) if signal.ndim < 2 else signal for signal in (u, p))
    if u.shape[1:] != (model.inputs,) or p.shape[1:] != (len(model.ranges),) or len(p) < len(u):
        raise DesignError(
            f"the inputs have shape {u.shape} and the schedule {p.shape}",
            f"Give a row for each sample: {model.inputs} inputs, {len(model.ranges)} parameters.",
        )
    return u, p[: len(u) + 1]


def _run(systems: Array, inputs: Array, state: Array) -> Array:
    n = len(state)
    outputs = np.empty((len(inputs), systems.shape[1] - n))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, u in enumerate(inputs):
            result = systems[k, :, :n] @ state + systems[k, :, n:] @ u
            state, outputs[k] = result[:n], result[n:]
    return outputs


def simulate(
    model: LFR,
    method: str,
    sample_time: float,
    inputs: ArrayLike,
    schedule: ArrayLike,
    degree: int | None = None,
    start: ArrayLike | None = None,
) -> Array:
    """The outputs (samples, outputs) of a continuous LFR under any method.

    `start` is the continuous state, which is converted to the method's own. Without it the
    discrete state starts at zero, as the C's does. `first-zero-hold` reads one row of the schedule
    more than there are inputs, or repeats the last.
    """
    u, p = _signals(model, inputs, schedule)
    systems = step_matrices(model, method, sample_time, p, degree)
    state = np.zeros(systems.shape[1] - model.outputs)
    if start is not None:
        x, T = np.asarray(start, dtype=np.float64), sample_time
        frozen = model.freeze(p[0])
        f = frozen.A @ x + frozen.B @ u[0]
        state = {
            "trapezoidal": (x - T / 2 * f) / math.sqrt(T),
            # Earlier slopes to first order, which is enough for a third-order result.
            "adams-bashforth": np.concatenate([x, f - T * frozen.A @ f, f - 2 * T * frozen.A @ f]),
        }.get(method, x)
    return _run(systems, u, state)


def with_state_outputs(model: LFR) -> LFR:
    """The model with x as further outputs, which every method then gives in the original basis."""
    return replace(model, M=np.vstack([model.M, np.eye(model.states, model.M.shape[1])]))


def errors(
    model: LFR,
    method: str,
    sample_time: float,
    inputs: ArrayLike,
    schedule: ArrayLike,
    degree: int | None = None,
    exact: Array | None = None,
) -> Errors:
    """The error measures of one run. `exact` may pass on the exact run of `with_state_outputs`."""
    u, p = _signals(model, inputs, schedule)
    shown, T, n = with_state_outputs(model), sample_time, model.states
    if exact is None:
        exact = simulate(shown, "exact", T, u, p)
    x = exact[:, model.outputs :]
    known = np.hstack([x, u])[:, :, None]
    with np.errstate(over="ignore", invalid="ignore"):
        f = (model.closed(p[: len(u)])[:, :n] @ known)[:, :, 0]
        if method == "trapezoidal":
            local = x[1:] - x[:-1] - T / 2 * (f[1:] + f[:-1])
        elif method == "adams-bashforth":
            local = x[3:] - x[2:-1] - T / 12 * (23 * f[2:-1] - 16 * f[1:-2] + 5 * f[:-3])
        else:
            steps = step_matrices(model, method, T, p, degree)[: len(u), :n]
            local = x[1:] - (steps @ known)[:-1, :, 0]
        output, state = np.split(
            simulate(shown, method, T, u, p, degree) - exact, [model.outputs], 1
        )
        figures = [np.linalg.norm(part, axis=1).max(initial=0.0) for part in (local, state)]
        figures.append(np.mean(np.sum(output**2, axis=1)))
    return Errors(*(float(figure) if np.isfinite(figure) else math.inf for figure in figures))
