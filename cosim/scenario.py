"""What drives a run, and for how long: references, disturbances and scheduling parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError, about
from zedloop.engine.loop import Loop
from zedloop.engine.text import rounded_up

# Times this close, in samples, are the same: 0.3 / 0.1 is not 3 in binary.
SAME = 1e-7
MOST_STEPS = 1_000_000_000


@dataclass(frozen=True)
class Sine:
    amplitude: float
    frequency: float  # rad/s
    phase: float = 0.0  # radians, at the start
    start: float = 0.0


@dataclass(frozen=True, eq=False)
class Signal:
    """Zero, then from each of `times` on a value and a slope; plus a sine."""

    times: Array = field(default_factory=lambda: np.zeros(0))
    values: Array = field(default_factory=lambda: np.zeros(0))
    slopes: Array = field(default_factory=lambda: np.zeros(0))
    sine: Sine | None = None

    @property
    def steps_only(self) -> bool:
        return self.sine is None and not self.slopes.any()

    @property
    def is_constant(self) -> bool:
        starts_at_once = not self.values.any() or self.times[0] == 0
        return self.steps_only and starts_at_once and len(set(self.values.tolist())) <= 1

    @property
    def changes(self) -> Array:
        """The times at which it jumps or bends, or its sine starts."""
        flat = (self.slopes == 0) & (np.append(0.0, self.slopes)[:-1] == 0)
        same = flat & (self.values == np.append(0.0, self.values)[:-1])
        return np.append(self.times[~same], [self.sine.start] if self.sine else [])

    @property
    def onset(self) -> float:
        """The time at which it first leaves zero."""
        moving = self.times[(self.values != 0) | (self.slopes != 0)]
        return float(moving.min(initial=self.sine.start if self.sine else math.inf))

    def level(self, time: float) -> float:
        """The value at a time, leaving out the sine."""
        i = int(np.searchsorted(self.times, time, side="right")) - 1
        return float(self.values[i] + self.slopes[i] * (time - self.times[i])) if i >= 0 else 0.0

    def until(self, time: float) -> "Signal":
        """The signal as it would be if it did not change after this time."""
        kept = slice(int(np.searchsorted(self.times, time, side="right")))
        wave = self.sine if self.sine and self.sine.start <= time else None
        return Signal(self.times[kept], self.values[kept], self.slopes[kept], wave)

    def delayed(self, delay: float) -> "Signal":
        late = self.sine and replace(self.sine, start=self.sine.start + delay)
        return replace(self, times=self.times + delay, sine=late)


def step(value: float, start: float = 0.0) -> Signal:
    return piecewise([start], [value]) if value else Signal()


def ramp(slope: float, start: float = 0.0) -> Signal:
    return Signal(np.array([start]), np.zeros(1), np.array([slope]))


def sine(wave: Sine, offset: float = 0.0) -> Signal:
    return replace(step(offset), sine=wave)


def piecewise(times: ArrayLike, values: ArrayLike, linear: bool = False) -> Signal:
    """Values held, or joined by straight lines, from the first time on; the last one stays."""
    t, v = np.asarray(times, dtype=np.float64), np.asarray(values, dtype=np.float64)
    if t.shape != v.shape or not t.size:
        raise DesignError(f"there are {t.size} times and {v.size} values", "Give a value a time.")
    if not (np.isfinite(t).all() and np.isfinite(v).all()):
        raise DesignError("a time or a value is NaN or infinite", "Give finite numbers.")
    if t[0] < 0 or np.any(np.diff(t) < 0):
        raise DesignError("the times are negative or out of order", "Let them rise from 0.")
    gaps = np.diff(t)
    slopes = np.append(np.diff(v) / np.where(gaps > 0, gaps, np.inf), 0.0)
    return Signal(t, v, slopes if linear else np.zeros_like(t))


@dataclass(frozen=True)
class Follow:
    """A parameter that is offset + gain * (a reference or a measurement, or its absolute value)."""

    source: str  # "reference" or "measurement"
    channel: int = 0
    gain: float = 1.0
    offset: float = 0.0
    absolute: bool = False


@dataclass(frozen=True, eq=False)
class Scenario:
    """One run. Each tuple has an entry for every channel, or none."""

    name: str
    duration: float = 0.0  # 0 until `with_duration` has set the default
    reference: tuple[Signal, ...] = ()
    input_disturbance: tuple[Signal, ...] = ()  # added to the plant's input, after the delay
    output_disturbance: tuple[Signal, ...] = ()
    parameters: tuple[Signal | Follow, ...] = ()
    initial_state: Array | None = None  # of the plant
    band: float = 0.02  # the fraction of a step within which the output has settled
    with_analog: bool = False  # the analog loop runs alongside, if there is one

    def samples(self, sample_time: float) -> int:
        return max(math.ceil(self.duration / sample_time - SAME), 1)

    def point(self, time: float) -> Array:
        """The parameters at a time, if the output had come to rest at the reference."""
        values = []
        for each in self.parameters:
            if isinstance(each, Signal):
                values.append(each.level(time))
            else:
                level = self.reference[each.channel].level(time) if self.reference else 0.0
                values.append(each.offset + each.gain * (abs(level) if each.absolute else level))
        return np.array(values)

    @property
    def driving(self) -> tuple[Signal, ...]:
        own = (each for each in self.parameters if isinstance(each, Signal))
        return (*self.reference, *self.input_disturbance, *self.output_disturbance, *own)

    def until(self, time: float, duration: float) -> "Scenario":
        """A run of this `duration`, in which no reference or disturbance changes after `time`."""
        groups = (self.reference, self.input_disturbance, self.output_disturbance)
        reference, before, after = (tuple(s.until(time) for s in group) for group in groups)
        return replace(
            self,
            duration=duration,
            reference=reference,
            input_disturbance=before,
            output_disturbance=after,
        )

    def is_still_from(self, time: float) -> bool:
        """Whether every signal is constant from this time on."""
        return all(
            s.sine is None and not s.slopes[-1:].any() and s.changes.max(initial=0.0) <= time
            for s in self.driving
        )

    @property
    def is_frozen(self) -> bool:
        """Whether the parameters never move."""
        return all(isinstance(each, Signal) and each.is_constant for each in self.parameters)

    def applied_to(self, loop: Loop) -> Loop:
        """The loop, with its models frozen if the parameters never move, which steps faster."""
        return loop.freeze(self.point(0.0)) if self.is_frozen else loop


def time_to_settle(loop: Loop, scenario: Scenario) -> float:
    """The linear loop's settling time, at the slowest of the parameters that the run may visit."""
    points = [scenario.point(0.0)] if scenario.is_frozen else list(loop.grid(9))
    samples = max(settling_samples(loop.linearize(point)) for point in points)
    return rounded_up(samples * loop.sample_time)


def with_durations(scenarios: Sequence[Scenario], loop: Loop) -> list[Scenario]:
    """The scenarios with their durations checked. One that has none lasts until it has settled."""
    timed = []
    for i, scenario in enumerate(scenarios):
        with about("sample_time"):
            duration = scenario.duration or _long_enough(scenario, loop)
        with about(f"scenario[{i}].duration"):
            _check_duration(scenario, duration, loop.sample_time)
        timed.append(replace(scenario, duration=duration))
    return timed


def _long_enough(scenario: Scenario, loop: Loop) -> float:
    last = max((signal.changes.max(initial=0.0) for signal in scenario.driving), default=0.0)
    periods = [2 * math.pi / s.sine.frequency for s in scenario.driving if s.sine]
    return float(last + time_to_settle(loop, scenario) + 2 * max(periods, default=0.0))


def _check_duration(scenario: Scenario, duration: float, h: float) -> None:
    if duration / h > MOST_STEPS:
        raise DesignError(
            f"the run has {duration / h:.3g} steps; the limit is {MOST_STEPS:.0e}", "Shorten it."
        )
    # A run that ends before a signal begins would meet limits that the signal breaks.
    signals = (*scenario.reference, *scenario.input_disturbance, *scenario.output_disturbance)
    if duration < h or any(duration <= signal.onset < math.inf for signal in signals):
        raise DesignError(
            f"the run ends at {duration:g} s, before a sample has seen all of its signals",
            "Lengthen it, or check the units of the times and of sample_time.",
        )
