"""Open-loop runs of a continuous LFR under any method, the exact solution included."""

import numpy as np

from zedloop.engine.discretize.methods import discretize_lfr
from zedloop.engine.models.hold import flow
from zedloop.engine.models.scheduled.box import Point
from zedloop.engine.models.scheduled.lfr import LFR, unpacked
from zedloop.engine.models.state_space import Array, StateSpace


def step_matrices(
    model: LFR, method: str, sample_time: float, schedule: Array, degree: int | None = None
) -> Array:
    """[Ad Bd; Cd Dd] for each sample of a schedule, which is shaped (samples, parameters)."""
    if method != "exact":
        following = np.vstack([schedule[1:], schedule[-1:]])
        return discretize_lfr(model, method, sample_time, degree).closed(schedule, following)
    distinct, index = np.unique(schedule, axis=0, return_inverse=True)
    systems, n = model.closed(distinct), model.states
    for system in systems:
        delta_A, held = flow(system[:n, :n], system[:n, n:], sample_time)
        system[:n] = np.hstack([np.eye(n) + delta_A, held])
    return systems[index.ravel()]


def freeze_sampled(model: LFR, method: str, sample_time: float, point: Point) -> StateSpace:
    """The discrete model that results when the parameters stay at `point`."""
    system = step_matrices(model, method, sample_time, model.values(point)[None])[0]
    return unpacked(system, len(system) - model.outputs, sample_time)


def simulate(
    model: LFR, method: str, T: float, inputs: Array, schedule: Array, degree: int | None = None
) -> Array:
    """The outputs from a zero discrete state, as in the C. Every signal has a row a sample.

    `first-zero-hold` reads one more row of the schedule than there are inputs, or repeats the last.
    """
    systems = step_matrices(model, method, T, schedule, degree)
    n = systems.shape[1] - model.outputs
    state, outputs = np.zeros(n), np.empty((len(inputs), model.outputs))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, u in enumerate(inputs):
            result = systems[k, :, :n] @ state + systems[k, :, n:] @ u
            state, outputs[k] = result[:n], result[n:]
    return outputs
