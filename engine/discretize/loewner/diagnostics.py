"""Warnings about a Loewner discretisation that follows its model poorly, with the likely cause."""

import numpy as np

from zedloop.engine.discretize.loewner.decomposition import SLACK_SAMPLES, Original
from zedloop.engine.discretize.loewner.search import LOOP_BAND
from zedloop.engine.fitting.discretization_error import hold
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.text import hertz

# Warn of a floor above this fraction of the peak, or an error above this much of the local gain.
HIGH = 0.05
# Blame the fit when its error exceeds FAR times the lower bound by more than EXCESS.
EXCESS, FAR = 0.01, 2.0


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
