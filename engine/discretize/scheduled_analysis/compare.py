"""Every method side by side, in open loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.blocks import MethodChoice
from zedloop.engine.discretize.methods import (
    SCHEDULED,
    chosen_degree,
    convergence_order,
    discretize_lfr,
    scheduled_candidates,
)
from zedloop.engine.discretize.scheduled_analysis.bounds import (
    Bound,
    box_sides,
    performance_bound,
    stability_bound,
)
from zedloop.engine.discretize.scheduled_analysis.simulate import (
    errors,
    simulate,
    with_state_outputs,
)
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import ends, grid
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import Array

SAMPLES = 400
# An unstable model's run ends when it has grown by e^10, before growth is all there is to see.
MOST_GROWTH = 10.0


@dataclass(frozen=True)
class Row:
    """One method's figures. Those of a method that is refused are None, and `refusal` says why.

    The local and global errors are percentages of the largest state in the state box, and the
    output error is the RMS error as a percentage of the exact output's RMS.
    """

    method: str
    degree: int | None
    order: float
    analysis_only: bool
    stability_bound: Bound
    performance_bound: Bound
    within_stability_bound: bool
    states: int | None = None
    delta_size: int | None = None
    local_error: float | None = None
    global_error: float | None = None
    output_error: float | None = None
    refusal: str = ""


def probe(model: LFR, sample_time: float, input_box: ArrayLike = 1.0) -> tuple[Array, Array]:
    """Inputs that sweep up to a twentieth of the sample rate, and a schedule across the box."""
    low, high = ends(model.ranges)
    n = model.states
    poles = np.linalg.eigvals(model.closed(grid(low, high, 33))[:, :n, :n])
    rate = poles.real.max(initial=0.0) * sample_time
    samples = SAMPLES if rate * SAMPLES <= MOST_GROWTH else max(int(MOST_GROWTH / rate), 5)
    t = np.arange(samples + 1)[:, None] / SAMPLES
    chirp = np.sin(np.pi * SAMPLES / 20 * t**2 / (1 + np.arange(model.inputs) / 3))
    # Irrational ratios of frequency keep the parameters from moving in step.
    swing = np.sin(2 * np.pi * t * np.sqrt(5 + 6 * np.arange(len(low))))
    inputs = chirp[:-1] * box_sides(input_box, model.inputs, "input")
    return inputs, np.clip((low + high) / 2 + swing * (high - low) / 2, low, high)


def compare(
    model: LFR,
    sample_time: float,
    methods: Sequence[MethodChoice] = (),
    state_box: ArrayLike | None = None,
    input_box: ArrayLike = 1.0,
    tolerance: float = 0.01,
    signals: tuple[ArrayLike, ArrayLike] | None = None,
) -> list[Row]:
    """A row for each method, by default all, run on `signals` (inputs, schedule) or the probe.

    Without a state box, each state is measured in units of its own peak in the exact run, so that
    a large state does not hide the error of a small one.
    """
    u, p = signals or probe(model, sample_time, input_box)
    exact = simulate(with_state_outputs(model), "exact", sample_time, u, p)
    y, x = np.split(exact, [model.outputs], axis=1)
    if state_box is None:
        peaks, state_box = np.abs(x).max(axis=0), 1.0
        peaks[peaks <= 0] = 1.0
        M = model.M.copy()
        M[: model.states] /= peaks[:, None]
        M[:, : model.states] *= peaks
        model, exact = replace(model, M=M), np.hstack([y, x / peaks])
    box = box_sides(state_box, model.states, "state")
    largest = float(np.linalg.norm(box)) or 1.0
    power = float(np.mean(np.sum(y**2, axis=1))) or 1.0

    def row(method: str, degree: int | None) -> Row:
        stable = stability_bound(model, method, degree)
        known = (
            method,
            degree,
            convergence_order(method, degree),
            SCHEDULED[method].analysis_only,
            stable,
            performance_bound(model, method, box, input_box, tolerance, degree),
            sample_time < stable.period,
        )
        if method == "exact":
            return Row(*known, model.states, None, 0.0, 0.0, 0.0)
        try:
            sampled = discretize_lfr(model, method, sample_time, degree)
        except DesignError as error:
            return Row(*known, refusal=error.cause)
        found = errors(model, method, sample_time, u, p, degree, exact)
        local, overall = 100 * found.local / largest, 100 * found.overall / largest
        output = 100 * math.sqrt(found.mean_square / power)
        return Row(*known, sampled.states, sampled.size, local, overall, output)

    chosen = methods or scheduled_candidates()
    return [row(m.name, chosen_degree(m.name, m.options.get("degree"))) for m in chosen]
