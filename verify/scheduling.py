"""Runs in which the scheduling parameters move, to see whether the loop then grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from zedloop.cosim import scenario as signals
from zedloop.cosim.native.stepper import Stepper
from zedloop.cosim.rig import Rig
from zedloop.cosim.scenario import Scenario, Signal, Sine
from zedloop.engine.analysis.response import closed_system, settling_samples
from zedloop.engine.analysis.switching import Switching, find_switching
from zedloop.engine.models.state_space import Array
from zedloop.targets.runners.runner import Runner

# Cycles of the parameters in a run, and the most samples that one may take.
CYCLES, MOST_SAMPLES = 40, 200_000
# The last quarter of a run must exceed its first half by this factor to count as growth.
GROWTH = 1.5
# The kick is small, so that limits do not hide growth.
KICK = 1e-6


@dataclass(frozen=True)
class MovingRun:
    name: str
    period: float  # of the parameters, in seconds
    growth: float  # the peak command in the last quarter, over that in the first half

    @property
    def grows(self) -> bool:
        return self.growth > GROWTH


def worst_switching(rig: Rig) -> Switching | None:
    """A cycle of parameters under which the linear loop grows, if the search finds one."""
    return find_switching(
        lambda point: closed_system(rig.frozen(np.array(list(point.values()))))[0].A, rig.ranges
    )


def moving_runs(rig: Rig, runner: Runner, found: Switching | None) -> list[MovingRun]:
    """The compiled code with its parameters swept, switched, and on the cycle that was `found`."""
    rig = rig.bare()
    low, high = rig.box
    h, settling = rig.sample_time, settling_samples(rig.frozen((low + high) / 2))
    runs = []
    for share in (4, 40):
        half = max(min(settling // share, MOST_SAMPLES // CYCLES) // 2, 2)
        omega = math.pi / (half * h)
        waves = [
            signals.sine(Sine((b - a) / 2, omega, i), (a + b) / 2)
            for i, (a, b) in enumerate(zip(low, high, strict=True))
        ]
        runs.append(_run(rig, runner, "moving", waves, 2 * half))
        runs.append(_run(rig, runner, "switching", _cycle([low, high], [half, half], h), 2 * half))
    if found is not None:
        points = [np.array(list(point.values())) for point, _ in found.schedule]
        schedule = _cycle(points, [dwell for _, dwell in found.schedule], h)
        runs.append(_run(rig, runner, "worst switching", schedule, found.samples))
    return runs


def _cycle(points: list[Array], dwells: list[int], h: float) -> list[Signal]:
    times = np.cumsum([0, *dwells * CYCLES][:-1]) * h
    return [signals.piecewise(times, column) for column in np.array(points * CYCLES).T]


def _run(rig: Rig, runner: Runner, name: str, schedule: list[Signal], period: int) -> MovingRun:
    h = rig.sample_time
    kick = signals.piecewise([0, h], [KICK, 0])
    scenario = Scenario(
        name, 0.0, (kick,) * rig.wiring.reference.shape[1], parameters=tuple(schedule)
    )
    if rig.plant is not None:
        scenario = replace(scenario, input_disturbance=(kick,) * rig.interface.outputs)
    stepper, peaks = Stepper(rig, runner, scenario, 0), []
    for _ in range(4):
        stepper.clear()
        if (
            not stepper.run(min(period * CYCLES, 8 * MOST_SAMPLES) // 4)[0]
            or stepper.loop.fields.faults
        ):
            return MovingRun(name, period * h, math.inf)
        peaks.append(float(stepper.commanded[:2].max()))
    return MovingRun(name, period * h, peaks[3] / max(*peaks[:2], 1e-300))
