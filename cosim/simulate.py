"""One scenario, run and measured. Memory does not grow with the run unless traces are asked for."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zedloop.cosim.metrics import Outcome
from zedloop.cosim.native.stepper import Monitor, Stepper
from zedloop.cosim.run import Run
from zedloop.cosim.scenario import SAME, Scenario
from zedloop.cosim.step_response import ARRIVED, Window, step_windows
from zedloop.engine.analysis.response import ringing, settling_samples
from zedloop.engine.arrays import Array
from zedloop.engine.loop import Loop
from zedloop.targets.runners.runner import Runner

# The fastest mode may turn by this many radians between two intersample points. They then miss a
# peak by at most 0.1^2 / 8 of that mode's amplitude.
POINT_ANGLE = 0.1
FEWEST_POINTS, MOST_POINTS = 4, 64
# A step that the scenario cuts short is run again for longer. That is done for the largest such
# step and this many of the last ones, each for at most this many samples.
MOST_FOLLOW_UPS, MOST_FOLLOWED = 8, 200_000


def intersample_points(loop: Loop, scenario: Scenario) -> int:
    """How often to observe each sample: a power of two, so that the points fall on ticks."""
    linear = loop.linearize(scenario.point(0.0))
    if linear.plant is None:
        return 1
    poles = linear.plant.poles()
    # A fast real pole makes a corner, not a peak, so it needs fewer points than an oscillation.
    speeds = [
        *np.abs(poles.imag),
        *np.abs(poles) / 4,
        *(s.sine.frequency for s in scenario.driving if s.sine),
    ]
    wanted = max(speeds, default=0.0) * loop.sample_time / POINT_ANGLE
    # Under slow sampling the held input itself bends the output within a sample.
    wanted = max(wanted, 600 / settling_samples(linear), 2 * ringing(linear) / POINT_ANGLE)
    return int(2 ** math.ceil(math.log2(np.clip(wanted, FEWEST_POINTS, MOST_POINTS))))


def simulate(
    loop: Loop,
    runner: Runner,
    scenario: Scenario,
    traced: float = 0,
    points: int | None = None,
    monitor: Monitor | None = None,
) -> Outcome:
    """Run compiled code against the continuous plant, and measure the response.

    Args:
        loop: The plant and all else around the controller. The diagram's linear model only says
            how long to wait and what levels to expect.
        runner: The controller.
        scenario: The signals, with a duration.
        traced: How many of the first samples to keep traces of.
        points: The intersample points in each sample, in place of the default.
        monitor: Shown each step of the controller in the run that is reported.
    """
    loop = scenario.applied_to(loop)
    simulator = _Simulator(loop, runner, points or intersample_points(loop, scenario))
    run = simulator.measured(scenario, traced, monitor, prolong=True)
    if not run.finite and loop.plant is not None and run.stepper.system.has_analog:
        # Perhaps only the analog loop has overflowed, and spread NaN through the shared state.
        alone = replace(scenario, with_analog=False)
        outcome = simulate(loop, runner, alone, traced, simulator.points, monitor)
        return replace(outcome, analog_distance=math.inf)
    outcome = run.outcome()
    if not run.finite or run.is_unrecoverable():
        return outcome.as_diverged()
    short = sorted((r for r in run.responses if r.cut_short), key=lambda r: -r.window.start)
    largest = max(short, key=lambda r: np.abs(r.window.size).max(), default=None)
    windows = dict.fromkeys(r.window for r in [*short[:MOST_FOLLOW_UPS], largest] if r)
    later = [simulator.followed_up(scenario, window) for window in windows]
    step_fault = ""
    if any(each.window.contrary for each in run.responses):
        step_fault = "the output moves against its reference: check the signs"
    elif not all(each.arrives for each in later):
        step_fault = "the output never gets near the level that its step asks for: check the limits"
    if later:
        overshoot = max(outcome.overshoot or 0.0, *(each.overshoot for each in later))
        outcome = replace(outcome, overshoot=overshoot)
    return replace(outcome, step_fault=step_fault)


class _FollowUp(NamedTuple):
    """What a step would have done, had it been given time."""

    overshoot: float
    arrives: bool


@dataclass(frozen=True, eq=False)
class _Simulator:
    """Runs a scenario, and the further runs that show where its steps end."""

    loop: Loop
    runner: Runner
    points: int

    def measured(
        self,
        scenario: Scenario,
        traced: float = 0,
        monitor: Monitor | None = None,
        prolong: bool = False,
    ) -> Run:
        """The run, after a first one that finds any step levels that linear theory only guesses.

        A short step may end on top of a peak. With `prolong`, its level comes from a longer run,
        and without, from linear theory.
        """
        windows = step_windows(self.loop, scenario)

        def final(window: Window) -> Array | None:
            if window.end - window.start >= (wait := self._wait(scenario, window)) / 2:
                return first.level(window.end)
            if not (prolong and window in windows[-MOST_FOLLOW_UPS:]):
                return None
            longer = self._prolonged(scenario, window, wait)
            whole = replace(window, end=longer.samples(self.loop.sample_time))
            run = self._run(longer, [whole])
            return run.level(whole.end) if run.finite else None

        if any(w.guessed for w in windows) and (first := self._run(scenario, windows)).finite:
            windows = [
                w.resting_at(final(w), first.level(w.start)) if w.guessed else w for w in windows
            ]
        return self._run(scenario, windows, traced, monitor)

    def followed_up(self, scenario: Scenario, window: Window) -> _FollowUp:
        wait, covered = self._wait(scenario, window), -math.inf
        while True:
            run = self.measured(self._prolonged(scenario, window, wait))
            if not run.finite:
                return _FollowUp(math.inf, True)
            found = next((r for r in run.responses if r.window.start == window.start), None)
            if found is None:
                return _FollowUp(0.0, False)
            # Saturation makes a move slower than the linear loop's, so go on while it advances.
            if not found.cut_short or found.covered < covered + 0.01 or wait >= MOST_FOLLOWED:
                return _FollowUp(found.overshoot, found.covered > ARRIVED)
            wait, covered = min(4 * wait, MOST_FOLLOWED), found.covered

    def _run(
        self,
        scenario: Scenario,
        windows: list[Window],
        traced: float = 0,
        monitor: Monitor | None = None,
    ) -> Run:
        stepper = Stepper(self.loop, self.runner, scenario, self.points, monitor)
        return Run(stepper, scenario, windows, traced)

    def _wait(self, scenario: Scenario, window: Window) -> int:
        """The samples that a step would take to settle in the linear loop."""
        linear = self.loop.linearize(scenario.point(window.time))
        return min(settling_samples(linear), MOST_FOLLOWED)

    def _prolonged(self, scenario: Scenario, window: Window, samples: int) -> Scenario:
        """The scenario in which nothing changes after this step, for so many samples more."""
        h = self.loop.sample_time
        longer = scenario.until((window.start + 1 - SAME) * h, (window.end + samples) * h)
        return replace(longer, with_analog=False)
