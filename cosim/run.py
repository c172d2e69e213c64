"""One pass through a scenario: stepped in stretches, and summed up."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from zedloop.codegen.rounding import step_gain
from zedloop.cosim.native.stepper import Stepper
from zedloop.cosim.rig import Rig
from zedloop.cosim.scenario import Scenario
from zedloop.cosim.steps import Response, Window, response
from zedloop.engine.analysis.response import is_lost, settling_samples
from zedloop.engine.models.state_space import Array, StateSpace
from zedloop.targets.runners.runner import Runner

# The steady-state error is taken over this last share of a run, or a whole period of any sine.
TAIL = 0.05
# Saturation or drops have lost a loop whose error, long after the last change, has grown by the
# first factor, or whose output still swings by the second times its largest step; or which
# is still at a limit, and swings as far as it ever did.
GROWING, SWINGING = 1.5, 3
# Steps in one call of the native loop: few enough that Ctrl-C is felt and buffers stay small.
CHUNK = 16384


@dataclass(frozen=True, eq=False)
class Traces:
    """Signals with time along the first axis and channels along the second."""

    time: Array  # of the observations between samples
    output: Array
    reference: Array  # for a filter, the analog response
    analog: Array | None
    sample_times: Array
    measured: Array
    inputs: Array  # this and those below are the controller's, and NaN where a sample was dropped
    parameters: Array
    commands: Array
    statuses: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each figure is the worst over channels and steps, and None where it does not apply."""

    name: str
    duration: float
    overshoot: float | None  # percent of the step
    settling_time: float | None
    rms_error: float | None
    steady_state_error: float | None
    peak_error: float | None
    peak_effort: float
    analog_distance: float | None
    code_error: float | None  # from the float64 model, relative to the output's peak
    code_deviation: Array  # the same for each output, in its own units
    ripple: Array  # of each command, peak to peak, over the run's tail
    quiet: bool  # nothing drives the loop in that tail, so any ripple is its own
    diverged: bool
    faults: int
    clamped: int
    traces: Traces | None
    swinging: bool = False  # it ends far from its reference, with no sign of coming back
    clipped: bool = False  # a fixed-point input reached the end of its range
    astray: str = ""  # why the step figures mean nothing


def _gain_floor(rig: Rig, steps: int) -> Array:
    """Gains that set the least peak against which rounding is judged, should the output be small.

    A loop may keep the output far below the step response, so there only the first sample counts.
    """
    assert isinstance(rig.model, StateSpace)
    return step_gain(rig.model, steps if rig.plant is None else 1)


class Run:
    """A scenario stepped in stretches, with the stepper's statistics of each."""

    def __init__(
        self,
        rig: Rig,
        runner: Runner,
        scenario: Scenario,
        glances: int,
        steps: int,
        windows: list[Window],
        traced: float = 0,
        compare: bool = False,
    ) -> None:
        self.rig, self.scenario, self.steps = rig, scenario, steps
        first, kept = rig.frozen(scenario.point(0.0)), int(min(traced, steps))
        self.floor = _gain_floor(first, steps) if compare else None
        horizon = settling_samples(first) if compare else 0
        self.stepper = stepper = Stepper(rig, runner, scenario, glances, horizon)
        turns = [s.sine.frequency * rig.sample_time for s in scenario.driving if s.sine]
        self.tail = max(steps - math.ceil(max([TAIL * steps, *(math.tau / t for t in turns)])), 0)
        marks = {
            max(edge - back, 0) for w in windows for edge in (w.start, w.end) for back in (0, 1)
        }
        self.rows: list[Array] = []
        self.stretches: dict[int, tuple[Array, Array, Array]] = {}
        self.finite = True
        for start, end in itertools.pairwise(
            sorted({0, steps // 2, self.tail, steps, kept, *marks})
        ):
            stepper.clear()
            for window in (w for w in windows if w.start <= start < w.end):
                stepper.band[:] = window.band(scenario.band)
            for at in range(start, end, CHUNK):
                finite, trace = stepper.run(min(CHUNK, end - at), start < kept)
                self.rows += [trace] * (start < kept)
                # A peak can lose a NaN, but the sum of squares keeps it.
                self.finite = finite and bool(np.isfinite(stepper.seen[5]).all())
                if not self.finite:
                    break
            self.stretches[start] = (
                stepper.seen.copy(),
                stepper.commanded.copy(),
                stepper.given.copy(),
            )
            if not self.finite:
                break
        self.responses = [self._response(window) for window in windows if self.finite]

    def _response(self, window: Window) -> Response:
        parts = [each[0] for at, each in self.stretches.items() if window.start <= at < window.end]
        return response(window, np.max(parts, axis=0), parts[-1], self.rig, self.stepper.moments)

    def level(self, edge: int) -> Array | None:
        """The outputs in the sample before a window's edge, if there is one."""
        seen = self.stretches[edge - 1][0] if edge else None
        return None if seen is None else (seen[0] - seen[1]) / 2

    def is_lost(self) -> bool:
        stepper, m, end = self.stepper, self.rig.interface.outputs, self.scenario.duration
        loads = [
            abs(s.level(end)) + (abs(s.sine.amplitude) if s.sine else 0.0)
            for s in self.scenario.input_disturbance
        ]
        state = stepper.state[stepper.system.plant]
        return is_lost(self.rig, state, stepper.state[:m], np.array(loads or [0.0] * m))

    def _is_swinging(self, seen: Array, commanded: Array) -> bool:
        rig, scenario, starts = self.rig, self.scenario, np.array(list(self.stretches))
        if rig.plant is None or not scenario.is_still_from(scenario.duration / 4):
            return False
        if not self.finite or self.steps < settling_samples(rig.frozen(scenario.point(0.0))):
            return False
        first, second = seen[starts < self.steps // 2], seen[starts >= self.steps // 2]
        before, last = first[:, 2].max(), seen[starts >= self.tail, 2].max()
        size = max((np.abs(each.window.size).max() for each in self.responses), default=math.inf)
        swing = second[:, :2].max(axis=0).sum(axis=0).max()
        high, low = commanded[starts >= self.steps // 2, :2].max(axis=0) * [[1], [-1]]
        ranges = (each for each in (rig.limits, rig.effects.actuator_range) if each is not None)
        # Rounding may leave a limit a hair short of the design's.
        pinned = any(np.any((high >= r[:, 1] - 1e-6) | (low <= r[:, 0] + 1e-6)) for r in ranges)
        return bool(
            last > GROWING * before > 0
            or (swing > SWINGING * size and last > before / 2)
            or (pinned and swing > before / 2 and second[:, 2].max() >= before)
        )

    def outcome(self) -> Outcome:
        stepper, rig, scenario = self.stepper, self.rig, self.scenario
        seen, commanded, given = (np.array(p) for p in zip(*self.stretches.values(), strict=True))
        seen, late = seen[..., rig.wiring.tracked], np.array(list(self.stretches)) >= self.tail
        targeted = rig.plant is not None or stepper.system.compared
        deviation, error = commanded[:, 4].max(axis=0), None
        if self.floor is not None:
            least = (self.floor * given.max(axis=0)).max(axis=1)
            peak = np.maximum(commanded[:, 5].max(axis=0), least)
            with np.errstate(all="ignore"):  # no output and no error is 0; a runaway is infinite
                shares = np.where(deviation == 0, 0.0, deviation / peak)
            error = float(np.nan_to_num(shares, nan=math.inf, posinf=math.inf).max())
        squares = seen[:, 5].sum(axis=0).max() / (self.steps * stepper.glances)
        io = rig.interface
        ends = np.multiply(io.input_scales or np.inf, io.full_scale - 1)
        return Outcome(
            name=scenario.name,
            duration=scenario.duration,
            overshoot=max((each.overshoot for each in self.responses), default=None),
            settling_time=max((each.settling_time for each in self.responses), default=None),
            rms_error=math.sqrt(squares) if targeted else None,
            steady_state_error=float(seen[late, 2].max(initial=0.0)) if targeted else None,
            peak_error=float(seen[:, 2].max()) if targeted else None,
            peak_effort=abs(float(commanded[:, :2].max(initial=0.0))),
            analog_distance=float(seen[:, 3].max()) if stepper.system.compared else None,
            code_error=error,
            code_deviation=deviation,
            ripple=commanded[late, :2].max(axis=0, initial=-np.inf).sum(axis=0),
            quiet=not stepper.random and scenario.is_still_from((self.tail * rig.sample_time) / 2),
            diverged=False,
            faults=stepper.loop.fields.faults,
            clamped=stepper.loop.fields.clamped,
            traces=_traces(stepper, np.vstack(self.rows)) if self.rows else None,
            swinging=self._is_swinging(seen, commanded),
            clipped=bool(rig.plant is not None and np.any(given >= ends)),
        )


def _traces(stepper: Stepper, rows: Array) -> Traces:
    rig, p = stepper.rig, stepper.outputs
    cuts = np.cumsum([rig.interface.inputs, len(rig.ranges), rig.interface.outputs, 1, p])
    inputs, parameters, commands, statuses, measured, observed = np.split(rows, cuts, axis=1)
    output, reference, analog = (observed[:, i::4].reshape(-1, p) for i in range(3))
    samples = np.arange(len(rows), dtype=np.float64)
    return Traces(
        time=(samples[:, None] + stepper.moments).ravel() * rig.sample_time,
        output=output,
        reference=reference,
        analog=analog if stepper.system.compared else None,
        sample_times=samples * rig.sample_time,
        measured=measured,
        inputs=inputs,
        parameters=parameters,
        commands=commands,
        statuses=statuses[:, 0],
    )
