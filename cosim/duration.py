"""How long a scenario runs."""

import math
from collections.abc import Sequence
from dataclasses import replace

from zedloop.cosim.scenario import Scenario
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.errors import DesignError, about
from zedloop.engine.loop import Loop
from zedloop.engine.text import rounded_up

MOST_STEPS = 1_000_000_000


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
