"""Discretisation and order reduction in one step, judged by the closed loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.analysis.loop_gain import is_loop_stable
from zedloop.engine.discretize.classical import delayed, tustin
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.four_block import Bounds, four_block
from zedloop.engine.discretize.closed_loop.indices import norm, parrott_bound
from zedloop.engine.discretize.closed_loop.initial_guesses import initial_guesses
from zedloop.engine.discretize.closed_loop.least_squares import FrobeniusCost
from zedloop.engine.discretize.closed_loop.lifting import Operator, largest_gain
from zedloop.engine.discretize.closed_loop.parametrization import Structure
from zedloop.engine.discretize.closed_loop.response import ResponseCost
from zedloop.engine.discretize.closed_loop.search import Search
from zedloop.engine.discretize.closed_loop.stabilization import StabilityConstraint
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.exact_modes import check_below_nyquist, check_order
from zedloop.engine.linalg.matrices import inverse
from zedloop.engine.models.frequency import Response, merged
from zedloop.engine.models.modes import StabilitySplit, split_by_stability
from zedloop.engine.models.state_space import StateSpace, parallel

# The search solves dense systems in the coefficients. With more, it would take many minutes.
MOST_PARAMETERS = 250
# Tustin's controller replaces the fitted one only if it is better by more than rounding.
TIE = 1 + 1e-9
# The DC gain is read this far below every pole, so that integrators need no special case.
FAR_BELOW = 1e-7
# Warn if the DC gain changes by more than this fraction.
NOTABLE_GAIN = 0.05
# Warn if the sensitivity's peak exceeds FRAGILE, and also WORSE times the analog loop's.
FRAGILE, WORSE = 3.0, 1.5
# A pole to the left of this takes more than ten samples to stop alternating.
RINGING = -0.8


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
    progress: Callable[[float], None] = lambda _: None,
) -> ClosedLoopFit:
    """The stabilising discrete controller with at most `order` states that best meets `objective`.

    `load` is the size of a step at the plant's input, per unit step of the reference, that
    `response` matches too. Whole samples of the analog controller's delay stay a delay.
    """
    if plant is None:
        raise DesignError(
            "the closed-loop method needs a plant",
            "Add a [plant] table, or choose a method such as loewner or tustin.",
            "plant",
        )
    if not math.isfinite(load):
        raise DesignError(f"the load step is {load:g}", "Give a finite size.", "scenario")
    loop = AnalogLoop(plant, controller, h, antialias)
    _check_loop(loop, objective)
    parts, order = split_by_stability(controller), controller.states if order is None else order
    free, structure = order - parts.nondecaying.states, Structure(loop, parts, preserve_dc)
    check_order(parts.nondecaying, order)
    if (size := structure.size(free)) > MOST_PARAMETERS:
        raise DesignError(
            f"order {order} leaves {size} coefficients to fit, and the limit is {MOST_PARAMETERS}",
            "Give a lower order, or choose the method loewner.",
            "discretize.order",
        )
    check_below_nyquist(parts.unstable, h)
    progress(0.0)

    operator = _index_operator(loop, parts, objective)
    omega, stability = loop.grid(), StabilityConstraint(loop)
    bounds, poles = None, np.zeros(0, dtype=np.complex128)
    if objective != "response":
        parrott, peaks = parrott_bound(operator)
        omega, bounds = merged(omega, peaks), Bounds(parrott)
        if loop.plant.D.size == 1 and not parts.nondecaying.states:
            bounds, poles = four_block(operator, order, parrott)
    # Whatever the objective, the guesses use the weights of Js, which favour a stable loop.
    frobenius = FrobeniusCost(_index_operator(loop, parts, "stability").at(omega), omega)
    _, analog, _ = loop.at(1j * omega)
    guesses = initial_guesses(structure, parts.stable, free, frobenius, analog, poles)
    progress(0.2)
    search = Search(stability, frobenius, guesses, progress)
    fitted = search.index(operator, bounds.highest) if bounds else search.response(load)

    found = [K for K in fitted + _tustin(loop, parts, order) if is_loop_stable(loop.sensed, K)]
    if not found:
        raise DesignError(
            f"no controller of order {order} was found that stabilises the loop at a sample time "
            f"of {h:g} s",
            "Shorten the sample time or raise discretize.order"
            + (", or set preserve_dc = false." if preserve_dc else "."),
            "sample_time",
        )
    if bounds:
        # Parrott's bound holds for every controller, and its search may have found a higher peak.
        values, horizon = [max(norm(operator, K).value, bounds.parrott) for K in found], None
    else:
        sampled_poles = np.concatenate([stability.poles(K) for K in found])
        cost = ResponseCost(stability, load, sampled_poles)
        values, horizon = [cost.rms(K) for K in found], cost.horizon
    # The fitted controllers come in order of preference, and must not be worse than Tustin's.
    limit = math.inf if found[-1] in fitted else TIE * values[-1]
    value, discrete = next(pair for pair in zip(values, found, strict=True) if pair[0] <= limit)

    ratio = dc_gain_ratio(loop, parts, discrete)
    notes = warnings_for(stability, parts, discrete, ratio)
    if objective == "stability":
        notes += uncertified(parts, value)
    progress(1.0)
    return ClosedLoopFit(discrete, objective, value, horizon, bounds, ratio, tuple(notes))


def _index_operator(loop: AnalogLoop, parts: StabilitySplit, objective: str) -> Operator:
    """Js or Jp, made finite for the poles that the controller keeps on the unit circle."""
    # In Jp the output weight already cancels one integrator.
    harmless = objective == "operator" and not parts.integrators.A.any()
    chain = parts.integrators
    depth = next(k for k in range(chain.states + 1) if not np.linalg.matrix_power(chain.A, k).any())
    marginal = np.append(parts.oscillators, np.zeros(0 if harmless else depth, complex))
    return Operator(loop, objective, marginal=marginal, corner=min(loop.decay, 1 / loop.h))


def _tustin(loop: AnalogLoop, parts: StabilitySplit, order: int) -> list[StateSpace]:
    """Tustin's controller, if it has the order and leaves the poles on the circle in place."""
    if parts.oscillators.size:
        return []
    try:
        pieces = [tustin(part, loop.h) for part in parts]
    except DesignError:
        return []
    discrete = delayed(parallel(*pieces), loop.controller.delay)
    return [discrete] if discrete.states <= order else []


def _check_loop(loop: AnalogLoop, objective: str) -> None:
    if not loop.is_stable():
        raise DesignError(
            "the analog loop is unstable, so there is no behaviour to match",
            "Check the controller's sign (its input is r - y), its gain and the delay.",
            "controller",
        )
    top = math.pi / loop.h
    add_filter = f'Add a low-pass filter such as [antialias] tf = "{top:.3g} / (s + {top:.3g})"'
    if objective == "operator" and loop.antialias.D.any():
        raise DesignError(
            "the objective operator is infinite without a strictly proper anti-aliasing filter",
            f"{add_filter}, or choose the objective response.",
            "antialias",
        )
    if loop.sensed.D.any() and (objective == "stability" or not loop.plant.delay):
        raise DesignError(
            "the plant passes its input straight to the sampler",
            f"{add_filter}, or set plant.delay and choose the objective response.",
            "antialias",
        )


def dc_gain_ratio(loop: AnalogLoop, parts: StabilitySplit, discrete: StateSpace) -> float | None:
    """K(1) / C(0), or the ratio of integral gains, for the output where it is furthest from 1.

    None when the analog controller blocks DC.
    """
    slowest = np.abs(np.append(parts.stable.poles(), parts.unstable.poles())).min(initial=np.inf)
    s = FAR_BELOW * min(slowest, loop.decay, 1 / loop.h) * np.array([1.0, 4.0])
    C, higher = np.sum([Response(part).at(s).real for part in parts], axis=0)
    K = Response(discrete).at(np.expm1(s[:1] * loop.h))[0].real
    sizes, above = np.linalg.norm(C, axis=1), np.linalg.norm(higher, axis=1)
    # For an output with no integrator, only inputs that no other integrator drives to zero count.
    plain = sizes < 2 * above
    C, K = (np.where(plain[:, None], M @ parts.unintegrated, M) for M in (C, K))
    passing = (sizes > above / 2) & (np.linalg.norm(C, axis=1) > 10 * FAR_BELOW * sizes)
    ratios = (K * C).sum(axis=1)[passing] / (C * C).sum(axis=1)[passing]
    return round(float(ratios[np.argmax(np.abs(ratios - 1))]), 6) if ratios.size else None


def warnings_for(
    stability: StabilityConstraint, parts: StabilitySplit, discrete: StateSpace, ratio: float | None
) -> list[str]:
    loop, found = stability.loop, []
    if ratio is not None and abs(ratio - 1) > NOTABLE_GAIN:
        gain = "integral gain" if parts.integrators.states else "DC gain"
        if parts.integrators.states and parts.unintegrated.round(6).any():
            gain = "DC or integral gain"
        found.append(
            f"The {gain} is {ratio:.3g} times the analog controller's, which changes how a "
            "steady disturbance is rejected. Set discretize.preserve_dc = true to keep it."
        )
    omega = loop.grid(stability.poles(discrete))
    P, C, _ = loop.at(1j * omega)
    analog, sampled = (
        largest_gain(inverse(np.eye(loop.plant.outputs) + gain)).max()
        for gain in (P @ C, stability.plant(omega) @ Response(discrete)(omega))
    )
    if sampled > max(FRAGILE, WORSE * analog):
        found.append(
            f"The sampled loop is less robust than the analog one: its sensitivity peaks at "
            f"{sampled:.3g}, against {analog:.3g}. Shorten the sample time or raise the order."
        )
    leftmost = discrete.poles().real.min(initial=0.0)
    if leftmost < RINGING:
        found.append(
            f"The controller has a pole at Re z = {leftmost:.3g}, so its output may alternate from "
            "one sample to the next. Try a lower order."
        )
    return found


def uncertified(parts: StabilitySplit, index: float) -> list[str]:
    """A warning if the stability index does not prove that the loop is stable."""
    if parts.nondecaying.states:
        reason = "The controller has integrators or unstable poles, so the index that was minimised"
    elif index < 1:
        return []
    else:
        reason = f"The stability index is {index:.3g}, and at 1 or more it"
    return [f"{reason} certifies nothing. The loop is stable by the exact test."]
