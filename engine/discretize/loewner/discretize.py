"""Loewner discretisation (Vuillemin and Poussot-Vassal): fit G / R on the unit circle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zedloop.engine.blocks import Discretized
from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.loewner.decomposition import SLACK_SAMPLES, Decomposition, Original
from zedloop.engine.discretize.loewner.search import LOOP_BAND, NEAR, Refinement, interpolated
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import TimeInvariant, hold
from zedloop.engine.fitting.exact_modes import check_order
from zedloop.engine.fitting.nehari import PROJECTIONS
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.state_space import StateSpace, parallel, static
from zedloop.engine.text import hertz

# When the order is limited, the fit is also tried with this many samples less of delay line.
ABSORBED_SAMPLES = 32
# A response that varies by less than this fraction of its peak is a constant.
CONSTANT = 1e-12
# Warn of a floor above this fraction of the peak, or an error above this much of the local gain.
HIGH = 0.05
# Blame the fit when its error exceeds FAR times the lower bound by more than EXCESS.
EXCESS, FAR = 0.01, 2.0


def loewner(
    model: TimeInvariant,
    h: float,
    order: int | None = None,
    refine: bool = True,
    preserve_dc: bool = False,
    projection: str = "nehari",
    interpolation_order: int | None = None,
) -> Discretized:
    """The sampled model that, behind its hold, follows `model` most closely up to Nyquist.

    `order` bounds the result's `order`, with its integrators and delay; states that would gain
    nothing are left out. `interpolation_order` fixes the paper's k, and needs `refine` off.
    """
    if refine and interpolation_order is not None:
        raise DesignError(
            "refinement chooses the interpolation order itself",
            "Set refine = false, or leave this out.",
            "discretize.interpolation_order",
        )
    original = Original(model, h)
    band, fewest = original.band, original.exact.modes.states
    check_order(original.exact.modes, order)
    whole, fraction = split_delay(model.delay, h)
    gain = replace(static(original.exact.dc, h), delay=whole * h)
    classical = _classical(original) if refine else ()
    rivals = {each: band.error(each) for each in classical if _within(each, order)}
    if not band.peak:
        candidates = [replace(gain, delay=0.0)]
    elif not (fewest or fraction) and _constant(original) and _within(gain, order):
        candidates = [gain]
    else:
        candidates, project = [], PROJECTIONS[projection]
        to_beat = min(rivals.values(), default=np.inf)
        for samples in _delay_lines(whole, model.inputs, None if order is None else order - fewest):
            parts = Decomposition(original, samples, preserve_dc)
            most = None if order is None else order - parts.fixed_order
            if refine:
                fitted = Refinement(parts, most, project, to_beat).best()
            else:
                fitted = interpolated(parts, most, project, interpolation_order)
            candidates.append(parts.assemble(fitted))
    errors = {each: band.error(each) for each in candidates}
    near_best = (each for each in candidates if errors[each] <= NEAR * min(errors.values()))
    best = min(near_best, key=lambda each: each.order)
    errors |= rivals
    for rival in rivals:
        if errors[rival] < errors[best] and (order is not None or rival.order <= best.order):
            best = rival
    return Discretized(best, warnings=warnings_for(original, best, errors[best], order, refine))


def _within(model: StateSpace, order: int | None) -> bool:
    return order is None or model.order <= order


def _constant(original: Original) -> bool:
    band = original.band
    values = band.values * np.exp(1j * band.omega * band.model.delay)[:, None, None]
    rounding = CONSTANT * band.peak * (1 + band.top * band.model.delay)
    return bool(np.abs(values - original.exact.dc).max() <= rounding)


def _delay_lines(whole: int, inputs: int, room: int | None) -> list[int]:
    """How many samples to try as a plain delay line. A fit may absorb them in fewer states."""
    line = max(whole - SLACK_SAMPLES, 0)
    if room is None:
        return [line]
    shorter = max(min(line, room // inputs) - ABSORBED_SAMPLES, 0)
    return [samples for samples in sorted({shorter, line}) if samples * inputs <= room]


def _classical(original: Original) -> Iterator[StateSpace]:
    """ZOH and Tustin, which a refined fit must not lose to."""
    if original.stable is not None:
        whole, h = parallel(original.exact.modes, original.stable), original.h
        model = replace(whole, delay=original.band.model.delay)
        yield zoh(model, h)
        if not np.any(model.poles().real > 1 / h):  # Tustin sends s = 2 / h to infinity
            yield tustin(model, h)


def warnings_for(
    original: Original, result: StateSpace, error: float, order: int | None, refine: bool
) -> tuple[str, ...]:
    """`error` is a fraction of the peak, and `order` the one asked for."""
    band, warnings, noise = original.band, [], FAR * original.exact.noise
    if not band.peak:
        return ()
    if band.floor > HIGH:
        warnings.append(
            f"No discrete model can be nearer than {100 * band.floor:.3g}% at this sample time, "
            f"because the model still has that much gain at the Nyquist frequency, "
            f"{hertz(band.top)}. To lower this floor, sample faster or add roll-off."
        )
    # A high floor or a tall peak can hide a bad fit at the frequencies where loops cross over.
    omega = band.omega
    R = hold(omega, original.h)
    local = gains(band.values - R * Response(result)(omega)) / band.local_gain(omega)
    beyond_hold = local - FAR * np.abs(1 - R[:, 0, 0])
    beyond_hold -= noise * band.peak / band.weight(omega) / band.local_gain(omega)
    worst = int(np.argmax(np.where(omega * original.h <= LOOP_BAND, beyond_hold, -np.inf)))
    cause = _cause(original, result, order, refine)
    if error - noise > EXCESS + FAR * band.floor:
        warnings.append(
            f"The fit is {100 * error:.3g}% off, where the floor is {100 * band.floor:.3g}%: "
            f"{cause}."
        )
    elif beyond_hold[worst] > HIGH:
        warnings.append(
            f"At {hertz(omega[worst])} the fit is off by {100 * local[worst]:.3g}% of the gain "
            f"there: {cause}."
        )
    return tuple(warnings)


def _cause(original: Original, result: StateSpace, order: int | None, refine: bool) -> str:
    delay = original.band.model.delay
    if delay - result.delay > (SLACK_SAMPLES + 1) * original.h or (
        order is not None and delay > original.h and order < delay / original.h * result.inputs
    ):
        return (
            f"order {order} cannot absorb the delay of {delay:g} s, which alone takes "
            f"{int(delay / original.h) * result.inputs} states. Raise the order or leave it out"
        )
    if not refine:
        return "plain interpolation does not suit this model. Set refine = true"
    if original.stable is None:
        return (
            f"order {result.order} cannot absorb the model's delays and resonances, or part of its "
            "response is noise or comes ahead of its input. Give a higher order"
        )
    if order is not None and order < original.stable.states + original.exact.modes.states:
        return f"order {order} is below the model's own. Raise it or leave it out"
    return "the model is too fast for this sample time. Shorten it, or raise the order"
