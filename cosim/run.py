"""One pass through a scenario, stepped in stretches that each have their own statistics."""

import itertools
import math

import numpy as np

from zedloop.cosim.metrics import Outcome, Traces
from zedloop.cosim.native.statistics import Statistics
from zedloop.cosim.native.stepper import Stepper
from zedloop.cosim.runaway import is_swinging, is_unrecoverable
from zedloop.cosim.scenario import Scenario
from zedloop.cosim.step_response import StepResponse, Window, step_response
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.arrays import Array

# The steady-state error is taken over this last fraction of a run, or a whole period of any sine.
TAIL = 0.05
# Steps in one call of the native loop: few enough that Ctrl-C works and buffers stay small.
CHUNK = 16384


class Run:
    """Takes all samples of a scenario at once, and keeps traces of the first `traced`.

    `windows` are the steps of the reference whose responses are measured.
    """

    def __init__(
        self, stepper: Stepper, scenario: Scenario, windows: list[Window], traced: float = 0
    ) -> None:
        self.stepper, self.loop, self.scenario = stepper, stepper.loop, scenario
        self.steps = steps = scenario.samples(self.loop.sample_time)
        kept, h = int(min(traced, steps)), self.loop.sample_time
        periods = [math.tau / (s.sine.frequency * h) for s in scenario.driving if s.sine]
        self.tail = max(steps - math.ceil(max([TAIL * steps, *periods])), 0)
        # The last sample ahead of each window's edge is a stretch of its own: see `level`.
        edges = {
            max(edge - back, 0) for w in windows for edge in (w.start, w.end) for back in (0, 1)
        }
        self._rows: list[Array] = []
        self._stretches: dict[int, Statistics] = {}  # by their first samples
        self.finite = True
        cuts = sorted({0, steps // 2, self.tail, steps, kept, *edges})
        for start, end in itertools.pairwise(cuts):
            for window in (w for w in windows if w.start <= start < w.end):
                stepper.set_band(*window.band(scenario.band))
            stepper.clear()
            rows = self._rows if start < kept else None
            # A NaN can drop out of a maximum, but never out of the sum of squares.
            self.finite = all(
                stepper.run(min(CHUNK, end - at), rows)
                and np.isfinite(stepper.seen.squared_error).all()
                for at in range(start, end, CHUNK)
            )
            self._stretches[start] = stepper.seen.copy()
            if not self.finite:
                break
        self.responses = [self._response(window) for window in windows if self.finite]

    def _between(self, start: int, end: int) -> Statistics:
        """The statistics from one cut to another. A run that diverged may not have got there."""
        parts = [each for at, each in self._stretches.items() if start <= at < end]
        io = self.stepper.interface
        return Statistics.merged(
            parts or [Statistics.empty(self.loop.sensors.measurements, io.outputs, io.inputs)]
        )

    def _response(self, window: Window) -> StepResponse:
        whole, last = self._between(window.start, window.end), self._stretches[window.end - 1]
        return step_response(window, whole, last, self.loop, self.stepper.moments)

    def level(self, edge: int) -> Array | None:
        """The outputs in the sample before a window's edge, if there is such a sample."""
        seen = self._stretches[edge - 1] if edge else None
        return None if seen is None else (seen.highest + seen.lowest) / 2

    def is_unrecoverable(self) -> bool:
        """Whether the run has ended in a state that no command could bring the plant back from."""
        state, m, end = self.stepper.state, self.loop.commands, self.scenario.duration
        loads = [
            abs(s.level(end)) + (abs(s.sine.amplitude) if s.sine else 0.0)
            for s in self.scenario.input_disturbance
        ]
        plant = state[self.stepper.system.plant]
        return is_unrecoverable(self.loop, plant, state[:m], np.array(loads or [0.0] * m))

    def _is_swinging(self, tail: Statistics) -> bool:
        loop, scenario, half = self.loop, self.scenario, self.steps // 2
        if loop.plant is None or not scenario.is_still_from(scenario.duration / 4):
            return False
        if not self.finite or self.steps < settling_samples(loop.linearize(scenario.point(0.0))):
            return False
        step = max((np.abs(each.window.size).max() for each in self.responses), default=math.inf)
        return is_swinging(
            loop, self._between(0, half), self._between(half, self.steps), tail, step
        )

    def outcome(self) -> Outcome:
        stepper, loop, scenario, io = self.stepper, self.loop, self.scenario, self.stepper.interface
        whole, tail = self._between(0, self.steps), self._between(self.tail, self.steps)
        has_target = loop.plant is not None or stepper.system.has_analog

        def largest(values: Array, applies: bool) -> float | None:
            return float(values[loop.sensors.tracked].max()) if applies else None

        squares = largest(whole.squared_error, has_target)
        full_scale = np.multiply(io.input_scales or np.inf, io.full_scale - 1)
        return Outcome(
            name=scenario.name,
            duration=scenario.duration,
            overshoot=max((each.overshoot for each in self.responses), default=None),
            settling_time=max((each.settling_time for each in self.responses), default=None),
            rms_error=squares and math.sqrt(squares / (self.steps * stepper.points)),
            steady_state_error=largest(tail.peak_error, has_target),
            peak_error=largest(whole.peak_error, has_target),
            peak_effort=whole.peak_command,
            analog_distance=largest(whole.analog_distance, stepper.system.has_analog),
            peak_input=whole.peak_input,
            ripple=tail.highest_command - tail.lowest_command,
            quiet=not stepper.random and scenario.is_still_from(self.tail * loop.sample_time / 2),
            faults=stepper.faults,
            clamped=stepper.clamped,
            clipped=bool(loop.plant is not None and np.any(whole.peak_input >= full_scale)),
            swinging=self._is_swinging(tail),
            traces=self._traces() if self._rows else None,
        )

    def _traces(self) -> Traces:
        stepper, loop, rows = self.stepper, self.loop, np.vstack(self._rows)
        p, io = loop.sensors.measurements, stepper.interface
        cuts = np.cumsum([io.inputs, len(loop.ranges), io.outputs, 1, p])
        inputs, parameters, commands, statuses, measured, observed = np.split(rows, cuts, axis=1)
        output, reference, analog = (observed[:, i::4].reshape(-1, p) for i in range(3))
        samples = np.arange(len(rows), dtype=np.float64)
        return Traces(
            time=(samples[:, None] + stepper.moments).ravel() * loop.sample_time,
            output=output,
            reference=reference,
            analog=analog if stepper.system.has_analog else None,
            sample_times=samples * loop.sample_time,
            measured=measured,
            inputs=inputs,
            parameters=parameters,
            commands=commands,
            statuses=statuses[:, 0],
        )
