"""The [sweep] table, read into a plan; and the design's loop as one of its cases has it."""

from dataclasses import replace

import numpy as np

from zedloop.cosim.native.system import lfr_parts
from zedloop.cosim.rig import Model, NonlinearPlant, Rig
from zedloop.design import entries
from zedloop.design.document import suggest
from zedloop.design.loop import Plant, Problem, read_context, read_plant
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.formats import quantities
from zedloop.formats.limits import MOST_PLANT_DELAY
from zedloop.verify.sweep.plan import Case, Plan, Spread

# What varies when the design does not say: the gain, and the delay by up to this many samples.
DEFAULT_GAIN, DEFAULT_DELAY = "10%", 0.5
MOST_CORNERS = 4096
OWN_NAMES = ("gain", "delay", "jitter")


def label(constant: str) -> str:
    return f"constants.{constant}" if constant in OWN_NAMES else constant


def has_spreads(problem: Problem) -> bool:
    table = problem.spec.sweep
    return bool(table.tolerances) or any(getattr(table, name) is not None for name in OWN_NAMES)


def read_plan(problem: Problem) -> Plan:
    table, plant, h = problem.spec.sweep, problem.plant, problem.sample_time
    if plant is None:
        raise DesignError("there is no plant to vary", "Add [plant], or use `check`.", "sweep")
    spreads = {}
    for name, given in table.tolerances.items():
        with about(f"sweep.tolerances.{name}"):
            spreads[label(name)] = _tolerance(problem, plant, name, given)
    own = {name: getattr(table, name) for name in OWN_NAMES}
    if not has_spreads(problem):
        own |= {"gain": DEFAULT_GAIN, "delay": [plant.delay, plant.delay + DEFAULT_DELAY * h]}
    for name, nominal in zip(OWN_NAMES, (1.0, plant.delay, problem.effects.jitter), strict=True):
        if own[name] is not None:
            with about(f"sweep.{name}"):
                spreads[name] = spread = _spread(own[name], nominal, is_time=name != "gain")
                if name != "gain" and not 0 <= spread.low <= spread.high <= MOST_PLANT_DELAY * h:
                    raise DesignError(
                        f"it must lie between 0 and {MOST_PLANT_DELAY} samples", "Check its units."
                    )
    plan = Plan(spreads, table.corners, table.cases, table.seed)
    if plan.corners > MOST_CORNERS:
        raise DesignError(
            f"there are {plan.corners} corners, and the limit is {MOST_CORNERS}",
            "Vary fewer things, or set it to false.",
            "sweep.corners",
        )
    if plan.total == 1:
        raise DesignError("there is nothing to try", "Ask for corners or cases.", "sweep.cases")
    return plan


def _spread(given: object, nominal: float, is_time: bool = False) -> Spread:
    remedy = 'Give [low, high], or a share of the nominal value such as "10%".'
    if isinstance(given, str) and given.strip().endswith("%"):
        if not (width := abs(quantities.with_unit(given, "%") / 100 * nominal)) and not nominal:
            raise DesignError(f"{given} of 0 is nothing", "Give [low, high].")
        return Spread(nominal, nominal - width, nominal + width)
    if not isinstance(pair := entries.listed(given), list) or len(pair) != 2:
        raise DesignError(f"{given!r} is no spread", remedy)
    low, high = (quantities.seconds(end) if is_time else quantities.number(end) for end in pair)
    if low > high:
        raise DesignError("the low end is above the high end", remedy)
    return Spread(nominal, low, high)


def _tolerance(problem: Problem, plant: Plant, name: str, given: object) -> Spread:
    """A tolerance that reaches nothing would pass every case, so it is refused."""
    if name not in (known := list(problem.spec.constants)):
        remedy = "Name it in [constants], and use it in the plant."
        raise DesignError(
            "there is no such constant", suggest(name, known, "constants") if known else remedy
        )
    if plant.nonlinear is not None:
        raise DesignError("constants do not reach a nonlinear plant", "Vary its gain or its delay.")
    spread = _spread(given, problem.context.constants[name.replace("µ", "μ")])
    others = [_with_constants(problem, {name: end}) for end in (spread.low, spread.high)]
    if spread.low < spread.high and all(_is_same(plant, other) for other in others):
        raise DesignError(
            "the plant does not depend on this constant",
            "Use it in the plant. The controller and the anti-aliasing filter stay nominal.",
        )
    return spread


def _is_same(first: Plant, second: Plant) -> bool:
    pairs = zip(lfr_parts(first.model)[0], lfr_parts(second.model)[0], strict=True)
    return first.delay == second.delay and all(np.array_equal(a, b) for a, b in pairs)


def _with_constants(problem: Problem, values: dict[str, float]) -> Plant:
    spec = problem.spec.model_copy(update={"constants": {**problem.spec.constants, **values}})
    plant = read_plant(spec, read_context(spec, problem.context.folder))
    assert plant is not None
    return plant


def varied(problem: Problem, rig: Rig, case: Case) -> Rig:
    """The rig in this case, with the same controller."""
    nominal, values = problem.plant, case.values
    assert nominal is not None
    constants = {name: values[label(name)] for name in problem.spec.sweep.tolerances}
    plant = _with_constants(problem, constants) if constants else nominal
    # A constant may move the delay too, and the two changes add.
    delay = max(values.get("delay", nominal.delay) + (plant.delay - nominal.delay), 0.0)
    effects = replace(
        rig.effects,
        jitter=values.get("jitter", rig.effects.jitter),
        seed=rig.effects.seed + (case.seed or 0),
    )
    gain = values.get("gain", 1.0)
    nonlinear = plant.nonlinear and _driven(plant.nonlinear, gain)
    model = _scaled(plant.model, gain)
    misfit = plant.misfit and plant.misfit.scaled(gain)
    return replace(
        rig, plant=model, delay=delay, effects=effects, nonlinear=nonlinear, misfit=misfit
    )


def _scaled(model: Model, gain: float) -> Model:
    """The gain is at the input, so that the states keep their meaning."""
    if not isinstance(model, LFR):
        return replace(model, B=gain * model.B, D=gain * model.D)
    factors = np.append(np.ones(model.states + model.size), np.full(model.inputs, gain))
    return replace(model, M=model.M * factors)


def _driven(plant: NonlinearPlant, gain: float) -> NonlinearPlant:
    return replace(
        plant,
        derivative=lambda time, x, u: plant.derivative(time, x, gain * u),
        output=lambda time, x, u: plant.output(time, x, gain * u),
    )
