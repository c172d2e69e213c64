"""From a problem to its discrete controller, by the method that the design names."""

from dataclasses import dataclass, field, replace
from typing import Any

from zedloop.cosim.rig import Model
from zedloop.design.document import suggest
from zedloop.design.loop import Problem
from zedloop.design.models import delayed_entries
from zedloop.design.schema import SignalSpec
from zedloop.engine.discretize.classical import CLASSICAL, delayed
from zedloop.engine.discretize.scheduled import methods as scheduled
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.irrational import FrequencyModel
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace, absorb_delay, series, static
from zedloop.engine.models.zpk import from_entries
from zedloop.engine.progress import Progress, quiet
from zedloop.methods import OPTIONS

ALREADY_DISCRETE = "none"


@dataclass(frozen=True, eq=False)
class Discretized:
    model: Model
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # for the report's `discretization`
    warnings: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        shown = {
            k: f"{v:.10g}" if type(v) is float else str(v).lower() for k, v in self.options.items()
        }
        return ", ".join([self.method, *(f"{key} = {value}" for key, value in shown.items())])


def chosen_method(problem: Problem) -> tuple[str, dict[str, Any]]:
    """The design's method or its default, and the options given, checked against each other."""
    table, controller = problem.spec.discretize, problem.controller
    options = {key: value for key, value in table if value is not None and key != "method"}
    is_scheduled = isinstance(controller, LFR)
    usable = [m for m in OPTIONS if m == "auto" or (m in scheduled.METHODS) == is_scheduled]
    default = {LFR: scheduled.DEFAULT_METHOD, FrequencyModel: "loewner"}.get(
        type(controller), "tustin"
    )
    method = default if table.method is None else table.method
    if method not in usable:
        kind = "a gain-scheduled" if is_scheduled else "a time-invariant"
        cause = f"{method!r} is no method" + f" for {kind} controller" * (method in OPTIONS)
        raise DesignError(cause, suggest(method, usable, "methods"), "discretize.method")
    for option in sorted(options.keys() - set(OPTIONS[method])):
        takers = " or ".join(name for name, taken in OPTIONS.items() if option in taken)
        raise DesignError(
            f"{method} has no such option", f"Remove it, or use {takers}.", f"discretize.{option}"
        )
    return method, options


def discretize(
    problem: Problem, method: str, options: dict[str, Any], progress: Progress = quiet
) -> Discretized:
    controller, h = problem.controller, problem.sample_time
    if problem.is_discrete:
        assert not isinstance(controller, FrequencyModel)
        note = f"The controller is discrete already, so the method {method} is not applied."
        notes = (note,) * (problem.spec.discretize.method is not None)
        return Discretized(controller, ALREADY_DISCRETE, warnings=notes)
    with about("discretize"):
        if isinstance(controller, LFR):
            if scheduled.METHODS[method].analysis_only:
                raise scheduled.analysis_only(method)
            return Discretized(
                scheduled.discretize(controller, method, h, **options), method, options
            )
        if method == "loewner":
            from zedloop.engine.discretize.loewner.discretize import loewner

            fit = loewner(controller, h, **options)
            return Discretized(fit.model, method, options, warnings=fit.warnings)
        if method == "closed-loop":
            return _in_the_loop(problem, options, progress)
        return Discretized(_classical(problem, method, options), method, options)


def _classical(problem: Problem, method: str, options: dict[str, Any]) -> StateSpace:
    controller, h, table = problem.controller, problem.sample_time, problem.spec.controller
    if isinstance(controller, StateSpace):
        return CLASSICAL[method](controller, h, **options)
    if (rows := delayed_entries(table, problem.context)) is None:
        raise DesignError(
            f"{method} needs a state space, and this controller has only a frequency response",
            'Use method = "loewner".',
            "discretize.method",
        )
    sampled = [
        [absorb_delay(CLASSICAL[method](each, h, **options)) for each in row] for row in rows
    ]
    return delayed(from_entries(sampled), table.delay)


def _in_the_loop(problem: Problem, options: dict[str, Any], progress: Progress) -> Discretized:
    from zedloop.engine.discretize.closed_loop import closed_loop

    analog, plant, wiring = problem.analog, problem.plant, problem.wiring
    separate = plant is not None and len(wiring.measurement) != plant.model.outputs
    if not isinstance(analog, StateSpace) or separate or (plant and isinstance(plant.model, LFR)):
        raise DesignError(
            "closed-loop needs a time-invariant plant, and a rational controller of the error",
            'Use another method, such as "loewner".',
            "discretize.method",
        )
    delayed_plant = None
    if plant is not None and isinstance(plant.model, StateSpace):
        delayed_plant = replace(plant.model, delay=plant.delay + problem.effects.computation_delay)
    fit = closed_loop(
        delayed_plant,
        analog if plant is None else wiring.feedback(analog),
        problem.sample_time,
        antialias=problem.antialias,
        load=_load(problem),
        progress=lambda done: progress("Fitting in the loop", done),
        **options,
    )
    details = {
        "objective": fit.objective,
        "objective_value": fit.value,
        "lower_bound": fit.bounds and fit.bounds.highest,
        "dc_gain_ratio": fit.dc_gain_ratio,
    }
    model = series(static(-wiring.measurement, problem.sample_time), fit.controller)
    return Discretized(model, "closed-loop", options, details, fit.warnings)


def _load(problem: Problem) -> float:
    """The largest load in the scenarios, per unit of their largest reference."""

    def sizes(signal: SignalSpec) -> list[float]:
        if signal.file is None:
            return [
                x
                for x in (signal.value, signal.amplitude, signal.slope, *(signal.values or ()))
                if x
            ]
        from zedloop.design.recordings import read_signal

        return list(read_signal(signal, problem.context.folder)[1])

    def largest(name: str) -> float:
        given = [each for spec in problem.spec.scenario for each in getattr(spec, name) or ()]
        return max((abs(float(size)) for signal in given for size in sizes(signal)), default=0.0)

    return largest("input_disturbance") / (largest("reference") or 1.0)
