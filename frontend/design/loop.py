"""A design with its models read and its parts checked against each other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.cosim.rig import Effects, Model, NonlinearPlant, Rig, Wiring
from zedloop.design import entries
from zedloop.design.models import AnyModel, Context, delayed_entries, read_model, with_delay
from zedloop.design.schema import DesignSpec, LoopSpec
from zedloop.engine.discretize.classical import from_zoh
from zedloop.engine.errors import DesignError, about
from zedloop.engine.fitting.plant_fit import Misfit, stand_in
from zedloop.engine.linalg.modes import is_stable
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.irrational import FrequencyModel
from zedloop.engine.models.scheduled.box import checked_ranges
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import Array, StateSpace, diagonal
from zedloop.formats import python_control as systems
from zedloop.formats.expression import CONSTANTS, FUNCTIONS
from zedloop.formats.limits import MOST_CONTROLLER_DELAY, MOST_PARAMETERS, MOST_PLANT_DELAY, at_most

# A rational fit that misses the controller by more than this share does not stand for it.
DOUBTFUL_FIT = 0.01


@dataclass(frozen=True, eq=False)
class Plant:
    model: Model  # continuous, without its delay
    delay: float
    misfit: Misfit | None = None  # if it stands in for a model that has no state space
    nonlinear: NonlinearPlant | None = None
    warnings: tuple[str, ...] = ()
    measured_up_to: float = np.inf  # rad/s


@dataclass(frozen=True, eq=False)
class Problem:
    spec: DesignSpec
    context: Context
    controller: AnyModel
    plant: Plant | None
    antialias: StateSpace | None
    wiring: Wiring
    limits: Array | None
    effects: Effects

    @property
    def sample_time(self) -> float:
        return self.spec.sample_time

    @property
    def is_discrete(self) -> bool:
        return not isinstance(self.controller, FrequencyModel) and bool(self.controller.sample_time)

    def rig(self, model: Model) -> Rig:
        """This discrete controller in the design's loop, for float code."""
        plant, count = self.plant, len(model.ranges) if isinstance(model, LFR) else 0
        return Rig(
            sample_time=self.sample_time,
            interface=Interface(self.spec.name, model.inputs, model.outputs, count),
            wiring=self.wiring,
            model=model,
            plant=plant.model if plant else None,
            delay=plant.delay if plant else 0.0,
            analog=self.analog,
            antialias=self.antialias,
            limits=self.limits,
            own_windup=isinstance(model, LFR),
            effects=self.effects,
            ranges=self.context.ranges,
            nonlinear=plant.nonlinear if plant else None,
            misfit=plant.misfit if plant else None,
        )

    @cached_property
    def analog(self) -> Model | None:
        """The controller in continuous time, as its rational fit if it has no state space."""
        if not isinstance(self.controller, FrequencyModel):
            return None if self.is_discrete else self.controller
        from zedloop.engine.fitting.continuous import fit_continuous

        try:
            fit = fit_continuous(self.controller, np.pi / self.sample_time)
        except DesignError:
            return None
        return fit.model if fit.error <= DOUBTFUL_FIT else None


def resolve(spec: DesignSpec, folder: Path) -> Problem:
    context = read_context(spec, folder)
    controller = _controller(spec, context)
    plant = read_plant(spec, context)
    used = [model for model in (controller, plant and plant.model) if isinstance(model, LFR)]
    if context.ranges and not used:
        raise DesignError(
            "no model uses the parameters", "Use them in a model, or remove them.", "parameters"
        )
    wiring = _wiring(spec, controller, plant)
    with about("controller.limits"):
        given = spec.controller.limits
        limits = None if given is None else entries.intervals(given, controller.outputs)
    antialias = _antialias(spec, context, plant)
    if plant is None and spec.loop != LoopSpec():
        raise DesignError(
            "there is no loop without a plant", "Add [plant], or remove [loop].", "loop"
        )
    effects = _effects(spec.loop, wiring.measurement.shape[1], controller.outputs)
    with about("loop"):
        _check_delay(effects.computation_delay + effects.jitter, spec.sample_time, MOST_PLANT_DELAY)
    return Problem(spec, context, controller, plant, antialias, wiring, limits, effects)


def read_context(spec: DesignSpec, folder: Path) -> Context:
    for table in ("constants", "parameters"):
        for name in getattr(spec, table):
            taken = name in ("s", "z", *CONSTANTS, *FUNCTIONS)
            if (
                taken
                or not name.isidentifier()
                or (name in spec.constants and table == "parameters")
            ):
                raise DesignError(
                    f"{name!r} is taken, or is no name",
                    "Use letters, digits and _.",
                    f"{table}.{name}",
                )
    with about("parameters"):
        at_most(len(spec.parameters), MOST_PARAMETERS, "parameters", "Make some of them constants.")
    constants: dict[str, float] = {}
    for name, value in spec.constants.items():
        with about(f"constants.{name}"):
            constants[name.replace("µ", "μ")] = entries.scalar(value, constants)
    ranges: dict[str, tuple[float, float]] = {}
    for name, value in spec.parameters.items():
        with about(f"parameters.{name}"):
            ranges |= checked_ranges({name: entries.intervals(value, 1)[0]})
    return Context(spec.sample_time, folder, constants, ranges)


def _check_delay(delay: float, sample_time: float, most: int) -> None:
    if delay / sample_time > most:
        raise DesignError(
            f"the delay is {delay / sample_time:.4g} samples, and the limit is {most}",
            "Check its unit, or lengthen the sample time.",
        )


def _controller(spec: DesignSpec, context: Context) -> AnyModel:
    model = read_model(spec.controller, "controller", context)
    with about("controller.delay"):
        model = with_delay(model, spec.controller.delay)
        if isinstance(model, LFR):
            return model
        _check_delay(model.delay, spec.sample_time, MOST_CONTROLLER_DELAY // model.inputs)
        sampled = isinstance(model, StateSpace) and model.sample_time
        if sampled and split_delay(model.delay, spec.sample_time)[1]:
            raise DesignError("a discrete model's delay is no whole number of samples", "Round it.")
    return model


def read_plant(spec: DesignSpec, context: Context) -> Plant | None:
    if (table := spec.plant) is None:
        return None
    system = table.nonlinear
    if system is None and table.model is not None and systems.is_nonlinear(table.model):
        system = table.model
    model, misfit, warnings = read_model(table, "plant", context), None, []
    known = np.inf
    with about("plant"):
        if isinstance(model, FrequencyModel):
            known = np.inf if model.frequencies is None else float(model.frequencies[-1])
            model, misfit = stand_in(model, context.sample_time, delayed_entries(table, context))
        elif model.sample_time is not None:
            if isinstance(model, LFR):
                raise DesignError("the scheduled plant is discrete", "Give the continuous one.")
            model = from_zoh(model)
            warnings.append(
                "The plant is discrete. Between samples it is taken to be the slowest continuous "
                "plant that a zero-order hold samples so."
            )
    delay = table.delay
    if isinstance(model, StateSpace):
        model, delay = replace(model, delay=0.0), delay + model.delay
    with about("plant.delay"):
        _check_delay(delay, context.sample_time, MOST_PLANT_DELAY)
    if system is None:
        return Plant(model, delay, misfit, None, tuple(warnings), known)
    with about("plant.nonlinear"):
        shape = (getattr(system, "ninputs", None), getattr(system, "noutputs", None))
        if shape != (model.inputs, model.outputs) or isinstance(model, LFR):
            raise DesignError(
                "it does not match the linear plant",
                "Give a python-control system with the inputs and outputs of an unscheduled plant.",
            )
        warnings.append("Margins are those of the linear plant; only the scenarios are nonlinear.")
        nonlinear = systems.nonlinear_plant(system, table.tolerance)
        return Plant(model, delay, misfit, nonlinear, tuple(warnings), known)


def _wiring(spec: DesignSpec, controller: AnyModel, plant: Plant | None) -> Wiring:
    if plant is None:
        return Wiring.open(controller.inputs, controller.outputs)
    table, outputs = spec.controller, plant.model.outputs
    references = table.references
    if references is None and table.pid is not None and table.pid.is_weighted:
        references = [0]
    if references is None:
        wiring = Wiring.error(outputs, 1.0 if table.feedback == "negative" else -1.0)
    elif len(set(references)) < len(references) or max(references, default=0) >= outputs:
        raise DesignError(
            f"{references} are not distinct outputs of the plant",
            f"List numbers from 0 to {outputs - 1}.",
            "controller.references",
        )
    elif table.feedback == "positive":
        raise DesignError(
            "with separate inputs the signs are the controller's own",
            "Remove it.",
            "controller.feedback",
        )
    else:
        wiring = Wiring.separate(references, outputs)
    if (controller.inputs, controller.outputs) != (len(wiring.reference), plant.model.inputs):
        raise DesignError(
            f"the controller has {controller.inputs} input(s) and {controller.outputs} output(s), "
            f"but this plant needs one with {len(wiring.reference)} and {plant.model.inputs}",
            "Make their sizes match. If the controller takes references apart from measurements, "
            "list them in controller.references.",
            "controller",
        )
    return wiring


def _antialias(spec: DesignSpec, context: Context, plant: Plant | None) -> StateSpace | None:
    if spec.antialias is None:
        return None
    model = read_model(spec.antialias, "antialias", context)
    with about("antialias"):
        if plant is None:
            raise DesignError("there is no plant to filter", "Add [plant], or remove [antialias].")
        plain = isinstance(model, StateSpace) and not (model.delay or spec.antialias.delay)
        if not (
            isinstance(model, StateSpace) and plain and not model.sample_time and is_stable(model)
        ):
            raise DesignError(
                "the filter is not a stable, rational, continuous model",
                "Give one with no parameters, and put any delay in plant.delay.",
            )
        outputs = plant.model.outputs
        if model.D.shape not in ((1, 1), (outputs, outputs)):
            raise DesignError("its size is not the plant's", f"Give 1 channel, or {outputs}.")
    return diagonal(model, outputs // model.outputs)


def _effects(loop: LoopSpec, outputs: int, commands: int) -> Effects:
    def positive(value: object, count: int) -> Array:
        values = entries.per_channel(value, count)
        if np.any(values < 0):
            raise DesignError(f"{values.min():g} is negative", "Give 0 or more.")
        return values

    readers: dict[str, Callable[[object, int], Array]] = {
        "resolution": positive,
        "noise": positive,
        "rate": lambda value, count: entries.per_channel(value, count, positive=True),
        "range": entries.intervals,
    }
    values: dict[str, Any] = {}
    for key, value in loop:
        side, _, kind = key.partition("_")
        with about(f"loop.{key}"):
            read = value is not None and kind in readers
            values[key] = (
                readers[kind](value, outputs if side == "sensor" else commands) if read else value
            )
    return Effects(**values)
