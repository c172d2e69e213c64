"""What a user should know about a fitted controller, in plain words."""

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import AnalogLoop, inverse
from zedloop.engine.discretize.closed_loop.kept import Parts
from zedloop.engine.discretize.closed_loop.lifting import largest_gain
from zedloop.engine.discretize.closed_loop.stabilization import Guard
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace

# The DC gain is read this far below every pole, so that integrators need no special case.
FAR_BELOW = 1e-7
# Changes in DC gain below this share are reported but not warned of.
NOTABLE_GAIN = 0.05
# A peak of the sensitivity is fragile above this, if it is also this many times the analog loop's.
FRAGILE, WORSE = 3.0, 1.5
# A pole to the left of this takes more than ten samples to stop alternating.
RINGING = -0.8


def dc_gain_ratio(loop: AnalogLoop, parts: Parts, discrete: StateSpace) -> float | None:
    """K(1) / C(0), or the ratio of integral gains, for the output where it is furthest from 1.

    None when the analog controller blocks DC.
    """
    slowest = np.abs(np.append(parts.stable.poles(), parts.unstable.poles())).min(initial=np.inf)
    s = FAR_BELOW * min(slowest, loop.decay, 1 / loop.h) * np.array([1.0, 4.0])
    whole = (parts.integrators, parts.unstable, parts.stable)
    C, higher = np.sum([Response(part).at(s).real for part in whole], axis=0)
    K = Response(discrete).at(np.expm1(s[:1] * loop.h))[0].real
    sizes, above = np.linalg.norm(C, axis=1), np.linalg.norm(higher, axis=1)
    # An output with no integrator is judged on the errors that no other output's drives to zero.
    plain = sizes < 2 * above
    C, K = (np.where(plain[:, None], M @ parts.unintegrated, M) for M in (C, K))
    passing = (sizes > above / 2) & (np.linalg.norm(C, axis=1) > 10 * FAR_BELOW * sizes)
    ratios = (K * C).sum(axis=1)[passing] / (C * C).sum(axis=1)[passing]
    return round(float(ratios[np.argmax(np.abs(ratios - 1))]), 6) if ratios.size else None


def remarks(
    loop: AnalogLoop, guard: Guard, parts: Parts, discrete: StateSpace, ratio: float | None
) -> list[str]:
    found = []
    if ratio is not None and abs(ratio - 1) > NOTABLE_GAIN:
        gain = "integral gain" if parts.integrators.states else "DC gain"
        if parts.integrators.states and parts.unintegrated.round(6).any():
            gain = "DC or integral gain"
        found.append(
            f"The {gain} is {ratio:.3g} times the analog controller's, which changes how a "
            "steady disturbance is rejected. Set discretize.preserve_dc = true to keep it."
        )
    omega = loop.grid(guard.poles(discrete))
    P, C, _ = loop.at(1j * omega)
    analog, sampled = (
        largest_gain(inverse(np.eye(loop.plant.outputs) + gain)).max()
        for gain in (P @ C, guard.plant_at(1j * omega) @ Response(discrete)(omega))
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
