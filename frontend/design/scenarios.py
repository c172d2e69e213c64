"""A design's scenario tables, turned into signals for the co-simulation."""

import math
from dataclasses import replace

import numpy as np

from zedloop.cosim import scenario as signals
from zedloop.cosim.rig import Rig
from zedloop.cosim.scenario import Follow, Scenario, Signal, Sine
from zedloop.design import entries
from zedloop.design.loop import Problem
from zedloop.design.models import own_states
from zedloop.design.schema import ScenarioSpec, ScheduleSpec, SignalSpec
from zedloop.engine.analysis.response import default_duration
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.scheduled.box import ends, grid
from zedloop.engine.models.scheduled.lfr import undeclared
from zedloop.formats.limits import MOST_SCENARIOS, MOST_STEPS, at_most

# For each type of signal: the keys that it needs, and those that it may have.
_KEYS = {
    "step": ({"value"}, {"start"}),
    "ramp": ({"slope"}, {"start"}),
    "sine": ({"amplitude", "frequency"}, {"phase", "offset", "start"}),
    "piecewise": ({"times", "values"}, {"interpolation"}),
    "recording": ({"file"}, {"columns", "units", "decimal", "interpolation"}),
    "follower": ({"follows"}, {"channel", "gain", "offset", "absolute"}),
}


def scenario_specs(problem: Problem) -> list[ScenarioSpec]:
    """The design's scenarios, or the default one, each with a name of its own."""
    specs = problem.spec.scenario or [ScenarioSpec(name="step")]
    with about("scenario"):
        at_most(len(specs), MOST_SCENARIOS, "scenarios", "Split the design.")
    named = [
        s.model_copy(update={"name": s.name or f"scenario {i + 1}"}) for i, s in enumerate(specs)
    ]
    for i, spec in enumerate(named):
        if spec.name in [other.name for other in named[:i]]:
            raise DesignError(f"{spec.name!r} is used twice", "Rename one.", f"scenario[{i}].name")
    return named


def read_scenarios(problem: Problem, rig: Rig) -> list[Scenario]:
    return [
        _scenario(spec, f"scenario[{i}]", problem, rig)
        for i, spec in enumerate(scenario_specs(problem))
    ]


def _scenario(spec: ScenarioSpec, key: str, problem: Problem, rig: Rig) -> Scenario:
    judged = np.flatnonzero(rig.wiring.reference.any(axis=0))
    if (listed := problem.spec.controller.references) is not None and rig.plant is not None:
        judged = np.array(listed, dtype=int)

    def group(name: str, count: int) -> tuple[Signal, ...]:
        with about(f"{key}.{name}"):
            if (given := getattr(spec, name)) is None:
                return ()
            if rig.plant is None and name != "reference":
                raise DesignError("there is no plant to disturb", "Add [plant], or remove this.")
            if len(given) not in (1, count) or not count:
                raise DesignError(
                    f"there are {len(given)} signal(s) for {count} channel(s)",
                    "Give one for all, or a list with one for each. A signal that changes is a "
                    "table: {times = [0, 1], values = [1, 2]}.",
                )
            return tuple(_signal(each, problem) for each in given) * (count // len(given))

    before = group("input_disturbance", rig.interface.outputs)
    after = group("output_disturbance", rig.wiring.measurement.shape[1])
    start = _initial_state(spec, f"{key}.initial_state", problem)
    given = group("reference", len(judged))
    if not (given or before or after or start is not None):
        # A regulator has no reference to step, so it is given a load.
        given, before = (
            (signals.step(1.0),) * len(judged),
            (signals.step(1.0),) * rig.interface.outputs,
        )
        before = () if len(judged) else before
    placed = dict(zip(judged.tolist(), given, strict=False))
    reference = tuple(placed.get(i, Signal()) for i in range(rig.wiring.reference.shape[1]))
    for name in spec.parameters.keys() - rig.ranges.keys():
        with about(f"{key}.parameters"):
            raise undeclared(name)
    parameters = []
    for name, limits in rig.ranges.items():
        with about(f"{key}.parameters.{name}"):
            table = spec.parameters.get(name, ScheduleSpec(value=sum(limits) / 2))
            parameters.append(_schedule(table, problem, rig))
    scenario = Scenario(
        spec.name or "",
        0.0,
        reference,
        before,
        after,
        tuple(parameters),
        start,
        spec.settling_band / 100,
    )
    with about("sample_time"):
        duration = spec.duration or _long_enough(scenario, rig)
    if duration / rig.sample_time > MOST_STEPS:
        raise DesignError(
            f"the run has {duration / rig.sample_time:.3g} steps; the limit is {MOST_STEPS:.0e}",
            "Shorten it.",
            f"{key}.duration",
        )
    # A run that ends before a signal begins would meet limits that the signal breaks.
    onsets = map(_onset, (*reference, *before, *after))
    if duration < rig.sample_time or any(duration <= onset < math.inf for onset in onsets):
        raise DesignError(
            f"the run ends at {duration:g} s, before a sample has seen all of its signals",
            "Lengthen it, or check the units of the times and of sample_time.",
            f"{key}.duration",
        )
    return replace(scenario, duration=duration)


def _onset(signal: Signal) -> float:
    """When it first leaves zero."""
    moving = signal.times[(signal.values != 0) | (signal.slopes != 0)]
    return float(moving.min(initial=signal.sine.start if signal.sine else math.inf))


def _initial_state(spec: ScenarioSpec, key: str, problem: Problem) -> np.ndarray | None:
    if spec.initial_state is None:
        return None
    with about(key):
        table, plant = problem.spec.plant, problem.plant
        own = table and own_states(table, problem.context)
        if plant is None or own != plant.model.states or plant.misfit is not None:
            raise DesignError(
                "the plant's states are not yours", "Give it as A, B, C and D, with no singular E."
            )
        if plant.nonlinear is not None and plant.nonlinear.states != plant.model.states:
            raise DesignError("the linear and the nonlinear plant differ in states", "Match them.")
        return entries.per_channel(spec.initial_state, plant.model.states)


def time_to_settle(rig: Rig, scenario: Scenario) -> float:
    points = [scenario.point(0.0)] if scenario.is_frozen else grid(*ends(rig.ranges), 9)
    return max(default_duration(rig.frozen(point)) for point in points)


def _long_enough(scenario: Scenario, rig: Rig) -> float:
    driving = scenario.driving
    last = max((signal.changes.max(initial=0.0) for signal in driving), default=0.0)
    periods = [2 * math.pi / s.sine.frequency for s in driving if s.sine]
    return float(last + time_to_settle(rig, scenario) + 2 * max(periods, default=0.0))


def _kind(spec: SignalSpec) -> str:
    given = {key for key, value in spec if value is not None} - {"type"}
    told = [name for name, (needs, _) in _KEYS.items() if needs & given]
    kind = str(spec.type or [*told, "step"][0])
    kind = "recording" if kind == "piecewise" and "file" in given else kind
    needs, others = _KEYS[kind]
    if wrong := sorted((needs - given) | (given - needs - others)):
        raise DesignError(
            f"a {kind} {'needs' if wrong[0] in needs else 'has no'} {wrong[0]}",
            f"Give {' and '.join(sorted(needs))}, and if you like {', '.join(sorted(others))}.",
        )
    return kind


def _signal(spec: SignalSpec, problem: Problem) -> Signal:
    kind, start = _kind(spec), spec.start or 0.0
    if kind == "step":
        return signals.step(spec.value or 0.0, start)
    if kind == "ramp":
        return signals.ramp(spec.slope or 0.0, start)
    if kind == "sine":
        if (frequency := spec.frequency or 0.0) <= 0:
            raise DesignError("the frequency is not above 0", 'Give rad/s, or "5 Hz".')
        wave = Sine(spec.amplitude or 0.0, frequency, math.radians(spec.phase or 0.0), start)
        return signals.sine(wave, spec.offset or 0.0)
    linear = spec.interpolation == "linear"
    if kind == "recording":
        from zedloop.design.recordings import read_signal

        return signals.piecewise(*read_signal(spec, problem.context.folder), linear)
    return signals.piecewise(spec.times or [], spec.values or [], linear)


def _schedule(spec: ScheduleSpec, problem: Problem, rig: Rig) -> Signal | Follow:
    if _kind(spec) != "follower":
        return _signal(spec, problem)
    measured, channel = spec.follows == "measurement", spec.channel or 0
    count = (rig.wiring.measurement if measured else rig.wiring.reference).shape[1]
    if channel >= count or (measured and rig.plant is None):
        raise DesignError(f"there is no {spec.follows} {channel}", "Channels count from 0.")
    gain = 1.0 if spec.gain is None else spec.gain
    return Follow(spec.follows or "", channel, gain, spec.offset or 0.0, bool(spec.absolute))
