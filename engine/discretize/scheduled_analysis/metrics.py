"""Open-loop runs under each method, and what `compare` reports of it: bounds and errors."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.discretize.methods import SCHEDULED, convergence_order, discretize_lfr
from zedloop.engine.discretize.scheduled_analysis.bounds import (
    Bound,
    performance_bound,
    stability_bound,
)
from zedloop.engine.errors import DesignError
from zedloop.engine.models.hold import flow
from zedloop.engine.models.scheduled.box import Point, ends, grid
from zedloop.engine.models.scheduled.lfr import LFR, unpacked
from zedloop.engine.models.state_space import StateSpace

SAMPLES = 400
# An unstable model's run ends when it has grown by e^10, before the growth hides all else.
MOST_GROWTH = 10.0
# The local error that the performance bound allows, as a fraction of the largest state.
TOLERANCE = 0.01


def step_matrices(
    model: LFR, method: str, sample_time: float, schedule: Array, degree: int | None = None
) -> Array:
    """[Ad Bd; Cd Dd] for each sample of a schedule, which is shaped (samples, parameters)."""
    if SCHEDULED[method].rule is not None:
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


@dataclass(frozen=True)
class MethodMetrics:
    """If the method is refused, `refusal` says why, and the sizes and errors are None.

    The local and global errors are percentages of the largest state, and the output error is the
    RMS error as a percentage of the exact output's RMS.
    """

    order: float
    analysis_only: bool
    stability_bound: Bound
    performance_bound: Bound
    states: int | None = None
    delta_size: int | None = None
    local_error: float | None = None
    global_error: float | None = None
    output_error: float | None = None
    refusal: str = ""


class ExactRun(NamedTuple):
    """The exact solution with u and p held between samples. Each signal has a row a sample."""

    u: Array
    p: Array
    x: Array
    y: Array


class RunErrors(NamedTuple):
    """Against the exact run, in the Euclidean norm. They are infinite if the run overflows."""

    local: float  # the largest error of one step that starts from exact states
    overall: float  # the global error: the largest error of the state
    mean_square: float  # of the output's error


def method_metrics(model: LFR, method: str, T: float, degree: int | None = None) -> MethodMetrics:
    """The metrics at the sample time T.

    Each state is measured in units of its own peak in the exact run, so that a large state does
    not hide the error of a small one.
    """
    exact = exact_run(model, T, *_probe(model, T))
    peaks = np.abs(exact.x).max(axis=0)
    peaks[peaks <= 0] = 1.0
    M = model.M.copy()
    M[: model.states] /= peaks[:, None]
    M[:, : model.states] *= peaks
    model, exact = replace(model, M=M), exact._replace(x=exact.x / peaks)
    metrics = MethodMetrics(
        convergence_order(method, degree),
        SCHEDULED[method].analysis_only,
        stability_bound(model, method, degree),
        performance_bound(model, method, TOLERANCE, degree),
    )
    if SCHEDULED[method].rule is None:
        found = RunErrors(0.0, 0.0, 0.0)
        metrics = replace(metrics, states=model.states)
    else:
        try:
            sampled = discretize_lfr(model, method, T, degree)
        except DesignError as error:
            return replace(metrics, refusal=error.cause)
        found = run_errors(model, method, T, exact, degree)
        metrics = replace(metrics, states=sampled.states, delta_size=sampled.size)
    largest = math.sqrt(model.states) or 1.0
    power = float(np.mean(np.sum(exact.y**2, axis=1))) or 1.0
    return replace(
        metrics,
        local_error=100 * found.local / largest,
        global_error=100 * found.overall / largest,
        output_error=100 * math.sqrt(found.mean_square / power),
    )


def _probe(model: LFR, T: float) -> tuple[Array, Array]:
    """Inputs that sweep up to a twentieth of the sample rate, and a schedule across the box."""
    low, high = ends(model.ranges)
    growth = model.frozen_poles(grid(low, high, 33)).real.max(initial=0.0) * T
    samples = SAMPLES if growth * SAMPLES <= MOST_GROWTH else max(int(MOST_GROWTH / growth), 5)
    t = np.arange(samples + 1)[:, None] / SAMPLES
    chirp = np.sin(np.pi * SAMPLES / 20 * t**2 / (1 + np.arange(model.inputs) / 3))
    # Irrational ratios of frequency keep the parameters from moving in step.
    swing = np.sin(2 * np.pi * t * np.sqrt(5 + 6 * np.arange(len(low))))
    return chirp[:-1], np.clip((low + high) / 2 + swing * (high - low) / 2, low, high)


def exact_run(model: LFR, T: float, u: Array, p: Array) -> ExactRun:
    y, x = np.hsplit(simulate(_with_state_outputs(model), "exact", T, u, p), [model.outputs])
    return ExactRun(u, p, x, y)


def _with_state_outputs(model: LFR) -> LFR:
    """The model with x as further outputs, which every method then gives in the original basis."""
    return replace(model, M=np.vstack([model.M, np.eye(model.states, model.M.shape[1])]))


def run_errors(
    model: LFR, method: str, T: float, exact: ExactRun, degree: int | None = None
) -> RunErrors:
    (u, p, x, y), n = exact, model.states
    known = np.hstack([x, u])[:, :, None]
    with np.errstate(over="ignore", invalid="ignore"):
        if residual := SCHEDULED[method].residual:
            local = residual(x, (model.closed(p[: len(u)])[:, :n] @ known)[:, :, 0], T)
        else:
            steps = step_matrices(model, method, T, p, degree)[: len(u), :n]
            local = x[1:] - (steps @ known)[:-1, :, 0]
        run = simulate(_with_state_outputs(model), method, T, u, p, degree)
        output, state = np.hsplit(run - np.hstack([y, x]), [model.outputs])
        errors = [np.linalg.norm(part, axis=1).max(initial=0.0) for part in (local, state)]
        errors.append(np.mean(np.sum(output**2, axis=1)))
    return RunErrors(*(float(error) if np.isfinite(error) else math.inf for error in errors))
