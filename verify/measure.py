"""Compiling the code and running it: on the host, on a chip, or isolated if it is the user's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zedloop.cosim.metrics import Outcome
from zedloop.cosim.native.stepper import Stepper
from zedloop.cosim.scenario import Scenario, Signal, Sine, piecewise, sine, with_durations
from zedloop.cosim.simulate import intersample_points, simulate
from zedloop.engine.analysis.margins import exact_delay_margin
from zedloop.engine.analysis.response import closed_system, settling_samples
from zedloop.engine.analysis.switching import Switching, find_switching
from zedloop.engine.arrays import Array
from zedloop.engine.loop import Loop
from zedloop.engine.models.scheduled.box import named
from zedloop.engine.text import duration_text
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.runner import Runner
from zedloop.verify.back_to_back import back_to_back
from zedloop.verify.measured_margin import simulated_delay_margin
from zedloop.verify.problem import Scope
from zedloop.verify.result import ChipMetrics, Corner, Measurements, MovingRun, Result, Scheduling

# The traces of one design hold at most this many numbers, or 100 MB. A longer run is traced from
# its start.
MOST_TRACED = 12_500_000
# The corners of the box are reported one by one if there are at most this many.
MOST_CORNERS = 8
# A run lasts this many cycles of the parameters, and about this many samples at the most.
CYCLES, MOST_SAMPLES = 40, 200_000
# The impulse that starts a run is small, so that limits do not hide growth.
IMPULSE = 1e-6


def measure_code(result: Result, scope: Scope, host: HostRunner | None = None) -> Result:
    """The result with `measured` filled in, or with `crash` if the user's code did not survive.

    `host` is the generated code, if that has been compiled already.
    """
    if not scope.detailed and result.stability.stable is False:
        return result
    # This comes first, so that `generate` refuses the same scenarios as `check`.
    scenarios = with_durations(result.problem.scenarios, result.implemented)
    if not scope.runs:
        return result
    if not result.code.is_generated:
        from zedloop.verify.own_code import measure_isolated

        return measure_isolated(result, partial(_in_detail, result, scenarios, scope))
    host = host or HostRunner(result.code.source)
    if scope.detailed:
        return replace(result, measured=_in_detail(result, scenarios, scope, host))
    return replace(result, measured=_quickly(result, scenarios, host))


def _quickly(result: Result, scenarios: Sequence[Scenario], host: HostRunner) -> Measurements:
    loop, scheduling = result.implemented, None
    outcomes = [simulate(loop, host, scenario) for scenario in scenarios]
    if loop.ranges and result.problem.requirements.switching:
        scheduling = Scheduling(worst_switching(loop))
    return Measurements(outcomes, scheduling=scheduling)


def _in_detail(
    result: Result, scenarios: Sequence[Scenario], scope: Scope, host: HostRunner
) -> Measurements:
    loop, code, found = result.implemented, result.code, result.stability
    traced = _traced_samples(loop, scenarios) if scope.traced else 0
    if result.problem.target.chip.is_host and scope.port is None:
        runs = [back_to_back(loop, code, host, scenario, traced) for scenario in scenarios]
        chip = ChipMetrics()
    else:
        from zedloop.verify.on_chip import run_on_chip

        runs, chip = run_on_chip(result, scenarios, host, scope.port, traced)
    outcomes, warnings, delay_margin = [outcome for outcome, _ in runs], [*chip.warnings], None
    if found.delay is not None:
        point = loop.inside(found.point)
        delay_margin = simulated_delay_margin(
            loop, host, found.delay.common, point, trusted=code.is_generated
        )
        if delay_margin is None:
            warnings.append(
                "The delay margin was not simulated: it would take too long to show, or there is "
                "no operating point inside its limits."
            )
    if scope.traced:
        warnings += filter(None, (_untraced(outcome, loop.sample_time) for outcome in outcomes))
    scheduling = measure_scheduling(result, host) if loop.ranges else None
    deviations = [deviation for _, deviation in runs]
    return Measurements(outcomes, deviations, delay_margin, scheduling, chip, None, tuple(warnings))


def _traced_samples(loop: Loop, scenarios: Sequence[Scenario]) -> int:
    outputs = loop.sensors.measurements
    sampled = len(loop.diagram.inputs) + loop.commands + len(loop.ranges) + outputs
    widths = (sampled + 4 * outputs * intersample_points(loop, each) for each in scenarios)
    return MOST_TRACED // sum(widths)


def _untraced(outcome: Outcome, sample_time: float) -> str:
    """The warning for traces that end before their run does, or nothing."""
    seconds = (len(outcome.traces.sample_times) if outcome.traces else 0) * sample_time
    if outcome.diverged or seconds >= outcome.duration * (1 - 1e-6):
        return ""
    return (
        f"Only the first {duration_text(seconds)} of {outcome.name!r} are traced. Its metrics "
        f"cover all {duration_text(outcome.duration)}."
    )


def measure_scheduling(result: Result, runner: Runner) -> Scheduling:
    """The margins at the corners, the search for a growing cycle, and runs of the code."""
    loop, trusted, corners = result.implemented, result.code.is_generated, []
    if loop.plant is not None and 2 ** len(loop.ranges) <= MOST_CORNERS:
        for point in map(np.array, itertools.product(*loop.ranges.values())):
            exact = exact_delay_margin(*loop.linearize(point).opened()).common
            simulated = simulated_delay_margin(loop, runner, exact, point, trusted)
            corners.append(Corner(named(loop.ranges, point), exact, simulated))
    cycle = None if result.stability.stable is False else worst_switching(loop)
    return Scheduling(cycle, _moving_runs(loop.ideal(), runner, cycle), corners)


def worst_switching(loop: Loop) -> Switching | None:
    """A cycle of parameters under which the linear loop grows, if the search finds one."""
    return find_switching(lambda point: closed_system(loop.linearize(point))[0].A, loop.ranges)


def _moving_runs(loop: Loop, runner: Runner, worst: Switching | None) -> list[MovingRun]:
    """The code with its parameters swept, switched from end to end, and on the `worst` cycle."""
    (low, high), h = loop.box, loop.sample_time
    settling, runs = settling_samples(loop.linearize(loop.middle)), []
    for cycles in (4, 40):  # within the settling time
        half = max(min(settling // cycles, MOST_SAMPLES // CYCLES) // 2, 2)
        waves = [
            sine(Sine((b - a) / 2, math.pi / (half * h), i), (a + b) / 2)
            for i, (a, b) in enumerate(zip(low, high, strict=True))
        ]
        runs.append(_run(loop, runner, "moving", waves, 2 * half))
        runs.append(_run(loop, runner, "switching", _cycle([low, high], [half, half], h), 2 * half))
    if worst is not None:
        points = [loop.inside(point) for point, _ in worst.schedule]
        schedule = _cycle(points, [dwell for _, dwell in worst.schedule], h)
        runs.append(_run(loop, runner, "worst switching", schedule, worst.samples))
    return runs


def _cycle(points: list[Array], dwells: list[int], h: float) -> list[Signal]:
    times = np.cumsum([0, *dwells * CYCLES][:-1]) * h
    return [piecewise(times, column) for column in np.array(points * CYCLES).T]


def _run(loop: Loop, runner: Runner, name: str, schedule: list[Signal], period: int) -> MovingRun:
    h = loop.sample_time
    impulse = (piecewise([0, h], [IMPULSE, 0]),)
    loads = () if loop.plant is None else impulse * loop.commands
    scenario = Scenario(name, 0.0, impulse * loop.sensors.references, loads, (), tuple(schedule))
    stepper, peaks = Stepper(loop, runner, scenario, 0), []
    for _ in range(4):
        stepper.clear()
        if not stepper.run(min(period * CYCLES, 8 * MOST_SAMPLES) // 4) or stepper.faults:
            return MovingRun(name, period * h, math.inf)
        peaks.append(stepper.seen.peak_command)
    return MovingRun(name, period * h, peaks[-1] / max(*peaks[:2], 1e-300))
