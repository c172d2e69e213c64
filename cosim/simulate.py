"""One scenario, run and measured. Memory does not grow with the run unless traces are asked for."""

import math
from dataclasses import replace

import numpy as np

from zedloop.cosim.rig import Rig
from zedloop.cosim.run import Outcome, Run
from zedloop.cosim.scenario import Scenario
from zedloop.cosim.steps import ARRIVED, SAME, Window, step_windows
from zedloop.engine.analysis.response import ringing, settling_samples
from zedloop.engine.models.state_space import Array, StateSpace
from zedloop.targets.runners.runner import Runner

# Radians that the fastest mode may turn between two observations, which then miss a peak by at
# most 0.1^2 / 8 of that mode's size; and the least and most observations in a sample.
GLANCE_ANGLE, GLANCES = 0.1, (4, 64)
# Steps that were cut short are followed up: the largest and so many of the last, each for at most
# so many samples.
MOST_FOLLOW_UPS, MOST_FOLLOWED = 8, 200_000


def glances_needed(rig: Rig, scenario: Scenario) -> int:
    """A power of two, so that the observations fall on ticks."""
    frozen = rig.frozen(scenario.point(0.0))
    if not isinstance(plant := frozen.plant, StateSpace):
        return 1
    poles = plant.poles()
    # A fast real pole makes a corner, not a peak, so it asks for less than an oscillation does.
    speeds = [
        *np.abs(poles.imag),
        *np.abs(poles) / 4,
        *(s.sine.frequency for s in scenario.driving if s.sine),
    ]
    wanted = max(speeds, default=0.0) * rig.sample_time / GLANCE_ANGLE
    # Under slow sampling the held input itself bends the output within a sample.
    wanted = max(wanted, 600 / settling_samples(frozen), 2 * ringing(frozen) / GLANCE_ANGLE)
    return int(2 ** math.ceil(math.log2(np.clip(wanted, *GLANCES))))


def simulate(
    rig: Rig,
    runner: Runner,
    scenario: Scenario,
    traced: float = 0,
    glances: int | None = None,
    compare: bool = True,
) -> Outcome:
    """Run a scenario, keeping traces of its first `traced` samples."""
    rig = rig.frozen(scenario.point(0.0)) if scenario.is_frozen else rig
    glances = glances or glances_needed(rig, scenario)
    run = _measured(rig, runner, scenario, glances, traced, compare, patient=True)
    if not run.finite and rig.plant is not None and rig.analog is not None:
        # It may be only the analog loop that has overflowed, and taken the other with it.
        alone = simulate(replace(rig, analog=None), runner, scenario, traced, glances, compare)
        return replace(alone, analog_distance=math.inf)
    outcome = run.outcome()
    if not run.finite or run.is_lost():
        names = ("overshoot", "settling_time", "rms_error", "steady_state_error", "peak_error")
        lost = dict.fromkeys((*names, "peak_effort", "analog_distance"), math.inf)
        return replace(outcome, diverged=True, **lost)  # type: ignore[arg-type]
    short = sorted((r for r in run.responses if r.cut_short), key=lambda r: -r.window.start)
    largest = max(short, key=lambda r: np.abs(r.window.size).max(), default=None)
    windows = dict.fromkeys(r.window for r in [*short[:MOST_FOLLOW_UPS], largest] if r)
    later = [_followed_up(rig, runner, scenario, glances, window) for window in windows]
    astray = ""
    if any(each.window.contrary for each in run.responses):
        astray = "the output moves against its reference: check the signs"
    elif not all(arrived for _, arrived in later):
        astray = "the output never gets near the level that its step asks for: check the limits"
    if later:
        outcome = replace(outcome, overshoot=max(outcome.overshoot or 0.0, *(o for o, _ in later)))
    return replace(outcome, astray=astray)


def _steps(rig: Rig, scenario: Scenario) -> int:
    return max(math.ceil(scenario.duration / rig.sample_time - SAME), 1)


def _wait(rig: Rig, scenario: Scenario, window: Window) -> int:
    """The samples that a step would take to settle in the linear loop."""
    return min(settling_samples(rig.frozen(scenario.point(window.time))), MOST_FOLLOWED)


def _prolonged(rig: Rig, scenario: Scenario, window: Window, samples: int) -> Scenario:
    """The scenario in which nothing changes after this step, for so many samples more."""
    h = rig.sample_time
    return scenario.until((window.start + 1 - SAME) * h, (window.end + samples) * h)


def _measured(
    rig: Rig,
    runner: Runner,
    scenario: Scenario,
    glances: int,
    traced: float = 0,
    compare: bool = False,
    patient: bool = False,
) -> Run:
    """Where linear theory only guesses the steps' levels, a first run shows them.

    The end of a short step may be the top of a peak. Its level comes from a longer run if we are
    `patient`, and else stays the guess.
    """
    steps = _steps(rig, scenario)
    windows = step_windows(rig, scenario, steps)

    def final(window: Window) -> Array | None:
        if window.end - window.start >= (wait := _wait(rig, scenario, window)) / 2:
            return trial.level(window.end)
        if not (patient and window in windows[-MOST_FOLLOW_UPS:]):
            return None
        longer = _prolonged(rig, scenario, window, wait)
        whole = replace(window, end=_steps(rig, longer))
        run = Run(replace(rig, analog=None), runner, longer, glances, whole.end, [whole])
        return run.level(whole.end) if run.finite else None

    if any(window.guessed for window in windows):
        trial = Run(rig, runner, scenario, glances, steps, windows)
        if trial.finite:
            windows = [
                w.resting_at(final(w), trial.level(w.start)) if w.guessed else w for w in windows
            ]
    return Run(rig, runner, scenario, glances, steps, windows, traced, compare)


def _followed_up(
    rig: Rig, runner: Runner, scenario: Scenario, glances: int, window: Window
) -> tuple[float, bool]:
    """A step's overshoot had it been given time, and whether it would have arrived."""
    rig, wait, reach = replace(rig, analog=None), _wait(rig, scenario, window), -math.inf
    while True:
        run = _measured(rig, runner, _prolonged(rig, scenario, window, wait), glances)
        if not run.finite:
            return math.inf, True
        found = next((r for r in run.responses if r.window.start == window.start), None)
        if found is None:
            return 0.0, False
        # Saturation makes a move slower than the linear loop's, so go on while it advances.
        if not found.cut_short or found.reach < reach + 0.01 or wait >= MOST_FOLLOWED:
            return found.overshoot, found.reach > ARRIVED
        wait, reach = min(4 * wait, MOST_FOLLOWED), found.reach
