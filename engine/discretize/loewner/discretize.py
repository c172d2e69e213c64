"""Loewner discretisation (Vuillemin and Poussot-Vassal): fit G / R on the unit circle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zedloop.engine.blocks import Discretized
from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.loewner.decomposition import SLACK_SAMPLES, Decomposition, Original
from zedloop.engine.discretize.loewner.diagnostics import warnings_for
from zedloop.engine.discretize.loewner.search import NEAR, Refinement, interpolated
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import TimeInvariant
from zedloop.engine.fitting.exact_modes import check_order
from zedloop.engine.fitting.nehari import PROJECTIONS
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.state_space import StateSpace, parallel, static

# When the order is limited, the fit is also tried with this many samples less of delay line.
ABSORBED_SAMPLES = 32
# A response that varies by less than this fraction of its peak is a constant.
CONSTANT = 1e-12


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
