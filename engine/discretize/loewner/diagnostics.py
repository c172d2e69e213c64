"""What a user should know about a Loewner discretisation, in plain words."""

import numpy as np

from zedloop.engine.discretize.loewner.decomposition import SLACK_SAMPLES, Subject
from zedloop.engine.discretize.loewner.search import LOOP_BAND
from zedloop.engine.fitting.discretization_error import gains, hold
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.text import hertz

# A floor above this share of the peak, or an error above this share of the local gain, is high.
HIGH = 0.05
# An error is the fit's doing, not the sample time's, when this far above this many floors.
EXCESS, FAR = 0.01, 2.0


def warnings_for(
    subject: Subject, result: StateSpace, error: float, order: int | None, refine: bool
) -> tuple[str, ...]:
    """`error` is a share of the peak, and `order` the one asked for."""
    band, warnings, scatter = subject.band, [], FAR * subject.parts.noise
    if not band.peak:
        return ()
    if band.floor > HIGH:
        warnings.append(
            f"No discrete model can be nearer than {100 * band.floor:.3g}% at this sample time, "
            f"because the model still has that much gain at the Nyquist frequency, "
            f"{hertz(band.top)}. To lower this floor, sample faster or add roll-off."
        )
    # Beneath a high floor or a tall peak, the worst error can hide a bad fit where loops work.
    omega = band.omega
    R = hold(omega, subject.h)
    local = gains(band.values - R * Response(result)(omega)) / band.local_gain(omega)
    beyond_hold = local - FAR * np.abs(1 - R[:, 0, 0])
    beyond_hold -= scatter * band.peak / band.weight(omega) / band.local_gain(omega)
    worst = int(np.argmax(np.where(omega * subject.h <= LOOP_BAND, beyond_hold, -np.inf)))
    cause = _cause(subject, result, order, refine)
    if error - scatter > EXCESS + FAR * band.floor:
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


def _cause(subject: Subject, result: StateSpace, order: int | None, refine: bool) -> str:
    delay = subject.band.model.delay
    if delay - result.delay > (SLACK_SAMPLES + 1) * subject.h or (
        order is not None and delay > subject.h and order < delay / subject.h * result.inputs
    ):
        return (
            f"order {order} cannot absorb the delay of {delay:g} s, which alone takes "
            f"{int(delay / subject.h) * result.inputs} states. Raise the order or leave it out"
        )
    if not refine:
        return "plain interpolation does not suit this model. Set refine = true"
    if subject.stable is None:
        return (
            f"order {result.order} cannot absorb the model's delays and resonances, or part of its "
            "response is noise or comes ahead of its input. Give a higher order"
        )
    if order is not None and order < subject.stable.states + subject.parts.chain.states:
        return f"order {order} is below the model's own. Raise it or leave it out"
    return "the model is too fast for this sample time. Shorten it, or raise the order"
