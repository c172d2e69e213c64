"""The steps of a reference: where each should take the output, and how it got there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from zedloop.cosim.rig import Rig
from zedloop.cosim.scenario import Scenario
from zedloop.engine.analysis.response import steady_gain
from zedloop.engine.models.state_space import Array, StateSpace

# An output has settled only if it then stays in the band for this share of the time it had.
STAY = 0.1
# A loop that ends this near its reference, as a share of the step, is judged against the reference.
TRACKS = 2e-3
# An output that never covers this share of its step has no overshoot to speak of.
ARRIVED = 0.9
# A reference with more steps than this is a recording, and has no step figures.
MOST_STEPS = 200
# Times this close, in samples, are the same: 0.3 / 0.1 is not 3 in binary.
SAME = 1e-7


@dataclass(frozen=True, eq=False)
class Window:
    """The samples from one step of the reference to the next change of anything."""

    start: int
    end: int
    time: float
    final: Array
    size: Array  # zero for an output that has no step of its own
    guessed: bool  # linear theory set the levels, and does not hold for this run
    contrary: bool  # an output is due to move against its reference

    def band(self, share: float) -> Array:
        width = share * np.where(self.size, np.abs(self.size), np.abs(self.size).max())
        return np.array([self.final - width, self.final + width])

    def beyond(self, seen: Array) -> Array:
        """How far each stepping output went past its final level, as a share of its step."""
        past = np.where(self.size > 0, seen[0] - self.final, seen[1] + self.final)
        return np.asarray(past[self.size != 0] / np.abs(self.size[self.size != 0]))

    def resting_at(self, final: Array | None, former: Array | None) -> "Window":
        """The window between levels that a run has shown.

        A run that covers under half of the expected step shows a fault and not a level.
        """
        if final is None:
            return self
        own = self.size != 0
        size = (final - (self.final - self.size if former is None else former)) * own
        if np.any(size[own] / self.size[own] < 0.5):
            return self
        return replace(self, final=final, size=size, guessed=False)


@dataclass(frozen=True)
class Response:
    window: Window
    overshoot: float  # percent
    settling_time: float
    cut_short: bool  # the window closed on an output that had not turned back yet
    reach: float  # the share of its step that the laziest output has covered


def response(window: Window, seen: Array, last: Array, rig: Rig, moments: Array) -> Response:
    """From the stepper's statistics over the window, and over its last sample."""
    h, beyond = rig.sample_time, window.beyond(seen)
    settled = 0.0
    if math.isfinite(outside := float(seen[4, rig.wiring.tracked].max())):
        sample, share = divmod(outside, 1.0)
        following = moments[moments > share + SAME].min(initial=1 + moments[0])
        settled = max((sample + float(following)) * h - window.time, 0.0)
    in_time = settled <= (1 - STAY) * (window.end * h - window.time)
    rising = bool(np.any((beyond < 0) | (window.beyond(last) >= beyond)))
    overshoot = 100 * float(beyond.max(initial=0.0))
    return Response(
        window,
        overshoot,
        settled if in_time else math.inf,
        rising and not in_time,
        1 + float(beyond.min()),
    )


def step_windows(rig: Rig, scenario: Scenario, steps: int) -> list[Window]:
    references, h = scenario.reference, rig.sample_time
    if not references or not all(signal.steps_only for signal in references):
        return []
    times = np.unique(np.concatenate([signal.changes for signal in references]))
    times = times[times < (steps - SAME) * h]
    if len(times) > MOST_STEPS:
        return []
    others = (*scenario.input_disturbance, *scenario.output_disturbance)
    changes = np.concatenate([times, *(signal.changes for signal in others)]) / h + SAME
    windows = {}
    for time in times.tolist():
        start = math.floor(time / h + SAME)
        end = math.floor(changes[changes >= start + 1].min(initial=steps))
        if (window := _window(rig, scenario, start, end, time)) is not None:
            windows[start] = window
    return list(windows.values())


def _window(rig: Rig, scenario: Scenario, start: int, end: int, time: float) -> Window | None:
    h, m, p = rig.sample_time, rig.interface.outputs, rig.wiring.measurement.shape[1]
    earlier, later = (start - SAME) * h, time + SAME * h
    before, after = (np.array([s.level(t) for s in scenario.reference]) for t in (earlier, later))
    (old_loads, loads), (old_offsets, offsets) = (
        np.array([[s.level(t) for s in signals] or [0.0] * n for t in (earlier, later)])
        for signals, n in ((scenario.input_disturbance, m), (scenario.output_disturbance, p))
    )
    frozen = rig.frozen(scenario.point(later))
    gains = steady_gain(frozen)
    former_gains = gains
    if start and not scenario.is_frozen:
        former_gains = steady_gain(rig.frozen(scenario.point(earlier)))
    if gains is None or former_gains is None:
        return None
    final = gains[0] @ np.concatenate([after, loads, offsets])
    former = former_gains[0] @ np.concatenate([before, old_loads, old_offsets])
    own, near = np.ones(p, dtype=bool), np.zeros(p, dtype=bool)
    contrary = False
    if rig.plant is None and rig.limits is not None:
        final, former = (np.clip(each, *rig.limits.T) for each in (final, former))
    elif rig.plant is not None:
        near = np.abs(final - after) <= TRACKS * np.abs(final - former)
        final, former = np.where(near, after, final), np.where(near, before, former)
        # An output that is only pulled along by another's step has no step of its own.
        own = after != before
        contrary = bool(np.any(gains[0].diagonal()[own & rig.wiring.tracked] < -TRACKS))
        former = former + offsets - old_offsets
        if not start and (scenario.initial_state is not None or rig.nonlinear is not None):
            former = _first_output(frozen, scenario) + offsets
    moved = np.abs(final - former) > 1e-9 * np.abs(after - before).max()
    if not (size := (final - former) * (own & moved & rig.wiring.tracked)).any():
        return None
    linear = rig.nonlinear is None and scenario.is_frozen
    return Window(start, end, time, final, size, not (linear or near[size != 0].all()), contrary)


def _first_output(rig: Rig, scenario: Scenario) -> Array:
    assert isinstance(rig.plant, StateSpace)
    if (plant := rig.nonlinear) is None:
        return np.asarray(rig.plant.C @ np.asarray(scenario.initial_state))
    from zedloop.cosim.plants import blamed, first_state

    with blamed(0.0):
        return np.ravel(plant.output(0.0, first_state(plant, scenario), np.zeros(rig.plant.inputs)))
