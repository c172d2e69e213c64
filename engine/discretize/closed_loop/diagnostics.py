"""How a fitted controller differs from the analog one, and warnings about that."""

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.lifting import largest_gain
from zedloop.engine.discretize.closed_loop.stabilization import StabilityConstraint
from zedloop.engine.linalg.matrices import inverse
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import StabilitySplit
from zedloop.engine.models.state_space import StateSpace

# The DC gain is read this far below every pole, so that integrators need no special case.
FAR_BELOW = 1e-7
# Warn if the DC gain changes by more than this fraction.
NOTABLE_GAIN = 0.05
# Warn if the sensitivity's peak exceeds FRAGILE, and also WORSE times the analog loop's.
FRAGILE, WORSE = 3.0, 1.5
# A pole to the left of this takes more than ten samples to stop alternating.
RINGING = -0.8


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
    loop: AnalogLoop,
    stability: StabilityConstraint,
    parts: StabilitySplit,
    discrete: StateSpace,
    ratio: float | None,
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
