"""Discretisation and order reduction in one step, judged by what the loop does."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.analysis.loop_gain import is_loop_stable
from zedloop.engine.discretize.classical import delayed, tustin
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop, merged
from zedloop.engine.discretize.closed_loop.diagnostics import dc_gain_ratio, remarks
from zedloop.engine.discretize.closed_loop.four_block import four_block
from zedloop.engine.discretize.closed_loop.indices import floor, norm
from zedloop.engine.discretize.closed_loop.initial_guesses import Surrogate, starts
from zedloop.engine.discretize.closed_loop.kept import Parts, controller_parts
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.discretize.closed_loop.parametrization import Family, frame
from zedloop.engine.discretize.closed_loop.response import ResponseCost
from zedloop.engine.discretize.closed_loop.search import Search
from zedloop.engine.discretize.closed_loop.stabilization import Guard
from zedloop.engine.errors import DesignError
from zedloop.engine.models.modes import is_stable
from zedloop.engine.models.state_space import ComplexArray, StateSpace, parallel

OBJECTIVES = ("response", "stability", "operator")
# The search is dense in the coefficients; beyond this many it would take many minutes.
MOST_PARAMETERS = 250
# Tustin's controller replaces the fitted one only if it is better by more than rounding.
TIE = 1 + 1e-9


@dataclass(frozen=True)
class Bounds:
    """Values of Js or Jp that no stable controller gets below. Each is at least the one before."""

    parrott: float  # even if it knew the future
    causal: float | None  # of any order; needs one input and one output
    of_order: float | None  # of the order asked for; likewise

    @property
    def highest(self) -> float:
        return max(self.parrott, self.causal or 0.0, self.of_order or 0.0)


@dataclass(frozen=True)
class ClosedLoopFit:
    controller: StateSpace
    objective: str
    value: float  # Js, Jp, or the RMS difference of the step responses over `horizon`
    horizon: float | None  # seconds, for `response`
    bounds: Bounds | None  # for the other two
    dc_gain_ratio: float | None  # 1 when unchanged; None when the analog controller blocks DC
    warnings: tuple[str, ...]


def closed_loop(
    plant: StateSpace | None,
    controller: StateSpace,
    h: float,
    order: int | None = None,
    objective: str = "response",
    preserve_dc: bool = False,
    antialias: StateSpace | None = None,
    load: float = 0.0,
    progress: Callable[[float], None] | None = None,
) -> ClosedLoopFit:
    """The stabilising discrete controller with at most `order` states that best meets `objective`.

    `load` is the size of a step at the plant's input, per unit step of the reference, that
    `response` matches too. Whole samples of the analog controller's delay stay a delay.
    """
    loop = _checked_loop(plant, controller, h, objective, antialias, load)
    parts, order = controller_parts(controller), controller.states if order is None else order
    free, shared = order - parts.kept.states, frame(loop, parts, preserve_dc)
    _check_order(parts, order, h, Family(shared, (1,) * max(free, 0)))
    report = progress or (lambda _: None)
    report(0.0)

    operator = index_operator(loop, parts, objective)
    omega, guard = loop.grid(), Guard(loop)
    bounds, poles = None, np.zeros(0, dtype=np.complex128)
    if objective != "response":
        parrott, peaks = floor(operator)
        omega = merged([omega, peaks], 0.0, math.inf)
        bounds, poles = _bounds(operator, parrott, parts, order)
    # Js has the weights that keep a start near to stability, whatever the objective.
    surrogate = Surrogate(index_operator(loop, parts, "stability").at(omega), omega)
    members = starts(shared, parts.stable, free, surrogate, loop.at(1j * omega)[1], poles)
    report(0.2)
    search = Search(loop, guard, surrogate, members, report)
    fitted = search.index(operator, bounds.highest) if bounds else search.response(load)

    found = [K for K in fitted + _tustin(loop, parts, order) if is_loop_stable(loop.sensed, K)]
    if not found:
        raise _too_slow(loop, order, preserve_dc)
    if bounds:
        # The floor had a search for peaks of its own, and holds for every controller.
        values, horizon = [max(norm(operator, K)[0], bounds.parrott) for K in found], None
    else:
        cost = ResponseCost(loop, guard, load, np.concatenate([guard.poles(K) for K in found]))
        values, horizon = [cost.rms(K) for K in found], cost.horizon
    # The candidates come in order of preference; the first that does as well as the last wins.
    limit = math.inf if found[-1] in fitted else TIE * values[-1]
    value, discrete = next(pair for pair in zip(values, found, strict=True) if pair[0] <= limit)

    ratio = dc_gain_ratio(loop, parts, discrete)
    notes = remarks(loop, guard, parts, discrete, ratio) + _uncertified(objective, parts, value)
    report(1.0)
    return ClosedLoopFit(discrete, objective, value, horizon, bounds, ratio, tuple(notes))


def index_operator(loop: AnalogLoop, parts: Parts, objective: str) -> Operator:
    """Js or Jp, made finite for the poles that the controller keeps on the unit circle."""
    # In Jp the output weight already cancels one integrator.
    harmless = objective == "operator" and not parts.integrators.A.any()
    chain = parts.integrators
    depth = next(k for k in range(chain.states + 1) if not np.linalg.matrix_power(chain.A, k).any())
    marginal = np.append(parts.oscillators, np.zeros(0 if harmless else depth, complex))
    return Operator(loop, objective, marginal=marginal, corner=min(loop.decay, 1 / loop.h))


def _bounds(
    operator: Operator, parrott: float, parts: Parts, order: int
) -> tuple[Bounds, ComplexArray]:
    if operator.loop.plant.D.size > 1 or parts.kept.states:
        return Bounds(parrott, None, None), np.zeros(0, dtype=np.complex128)
    solved = four_block(operator, order)
    causal = max(parrott, solved.causal or 0.0)
    return Bounds(parrott, causal, max(causal, solved.of_order or 0.0)), solved.poles


def _tustin(loop: AnalogLoop, parts: Parts, order: int) -> list[StateSpace]:
    """Tustin's controller, if it has the order and leaves the poles on the circle in place."""
    if parts.oscillators.size:
        return []
    try:
        pieces = [
            tustin(part, loop.h) for part in (parts.integrators, parts.unstable, parts.stable)
        ]
    except DesignError:
        return []
    discrete = delayed(parallel(*pieces), loop.controller.delay)
    return [discrete] if discrete.states <= order else []


def _uncertified(objective: str, parts: Parts, value: float) -> list[str]:
    if objective != "stability" or (value < 1 and not parts.kept.states):
        return []
    reason = (
        "The controller has integrators or unstable poles, so the index that was minimised"
        if parts.kept.states
        else f"The stability index is {value:.3g}, and at 1 or more it"
    )
    return [f"{reason} certifies nothing. The loop is stable by the exact test."]


def _checked_loop(
    plant: StateSpace | None,
    controller: StateSpace,
    h: float,
    objective: str,
    antialias: StateSpace | None,
    load: float,
) -> AnalogLoop:
    if objective not in OBJECTIVES:
        raise DesignError(
            f"there is no objective {objective!r}",
            f"Choose one of {', '.join(OBJECTIVES)}.",
            "discretize.objective",
        )
    if plant is None:
        raise DesignError(
            "the closed-loop method needs a plant",
            "Add a [plant] table, or choose a method such as loewner or tustin.",
            "plant",
        )
    for key, model in (("plant", plant), ("controller", controller), ("antialias", antialias)):
        if model is not None and model.sample_time is not None:
            raise DesignError("the closed-loop method needs a model in s", "Give one.", key)
    if not 0 < h < math.inf:
        raise DesignError(f"the sample time is {h:g}", "Give a positive time.", "sample_time")
    if not math.isfinite(load):
        raise DesignError(f"the load step is {load:g}", "Give a finite size.", "scenario")
    if antialias is not None and not is_stable(antialias):
        raise DesignError("the filter is not stable", "Give a stable low-pass filter.", "antialias")
    loop = AnalogLoop(plant, controller, h, antialias)
    if not loop.is_stable():
        raise DesignError(
            "the analog loop is unstable, so there is no behaviour to match",
            "Check the controller's sign (its input is r - y), its gain and the delay.",
            "controller",
        )
    filter_example = 'Add a low-pass filter such as [antialias] tf = "{0:.3g} / (s + {0:.3g})"'
    if objective == "operator" and loop.antialias.D.any():
        raise DesignError(
            "the objective operator is infinite without a strictly proper anti-aliasing filter",
            f"{filter_example.format(math.pi / h)}, or choose the objective response.",
            "antialias",
        )
    if loop.sensed.D.any() and (objective == "stability" or not plant.delay):
        raise DesignError(
            "the plant passes its input straight to the sampler",
            f"{filter_example.format(math.pi / h)}, or set plant.delay and choose the objective "
            "response.",
            "antialias",
        )
    return loop


def _check_order(parts: Parts, order: int, h: float, family: Family) -> None:
    kept = parts.kept.states
    if order < kept:
        reason = f", but {kept} integrator(s) or unstable pole(s) must be kept" if kept else ""
        raise DesignError(
            f"the order is {order}{reason}", f"Give {kept} or more.", "discretize.order"
        )
    if family.size > MOST_PARAMETERS:
        raise DesignError(
            f"order {order} leaves {family.size} coefficients to fit, and the limit is "
            f"{MOST_PARAMETERS}",
            "Give a lower order, or choose the method loewner.",
            "discretize.order",
        )
    fastest = np.abs(parts.unstable.poles().imag).max(initial=0.0)
    if fastest * h >= math.pi:
        raise DesignError(
            f"the controller has an undamped or unstable mode at {fastest:g} rad/s, beyond the "
            f"Nyquist frequency, {math.pi / h:g} rad/s",
            f"Make the sample time shorter than {math.pi / fastest:g} s.",
            "sample_time",
        )


def _too_slow(loop: AnalogLoop, order: int, preserve_dc: bool) -> DesignError:
    return DesignError(
        f"no controller of order {order} was found that stabilises the loop at a sample time of "
        f"{loop.h:g} s",
        "Shorten the sample time or raise discretize.order"
        + (", or set preserve_dc = false." if preserve_dc else "."),
        "sample_time",
    )
