"""Loewner discretisation (Vuillemin and Poussot-Vassal): fit G / R on the unit circle."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.loewner.decomposition import SLACK_SAMPLES, Problem, Subject
from zedloop.engine.discretize.loewner.diagnostics import warnings_for
from zedloop.engine.discretize.loewner.search import NEAR, Refinement, interpolated
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import Band, TimeInvariant, nyquist
from zedloop.engine.fitting.nehari import PROJECTIONS
from zedloop.engine.models.hold import split_delay
from zedloop.engine.models.state_space import StateSpace, parallel, static

# When states are short, the fit is also offered this many more.
ABSORBED_SAMPLES = 32
# A response that varies by less than this share of its peak is a constant.
CONSTANT = 1e-12


@dataclass(frozen=True)
class Discretization:
    """The discrete model, its error and the floor in percent, and warnings in plain words."""

    model: StateSpace
    error: float
    error_floor: float
    warnings: tuple[str, ...] = ()


def loewner(
    model: TimeInvariant,
    h: float,
    order: int | None = None,
    refine: bool = True,
    preserve_dc: bool = False,
    projection: str = "nehari",
    interpolation_order: int | None = None,
) -> Discretization:
    """The sampled model that, behind its hold, follows `model` most closely up to Nyquist.

    `order` bounds the result's `order`, with its integrators and delay; states that would buy
    nothing are left out. `interpolation_order` fixes the paper's k, and needs `refine` off.
    """
    _check_options(order, refine, projection, interpolation_order)
    band = Band(model, nyquist(h))
    subject = Subject(band)
    fewest = subject.parts.chain.states
    if order is not None and order < fewest:
        raise DesignError(
            f"order {order} has no room for the model's {fewest} integrating or unstable modes",
            f"Give an order of at least {fewest}.",
            "discretize.order",
        )
    whole, fraction = split_delay(model.delay, h)
    gain = replace(static(subject.parts.dc, h), delay=whole * h)
    rivals = [(band.error(c), c) for c in _classical(subject, h) if refine and _within(c, order)]
    if not band.peak:
        candidates = [replace(gain, delay=0.0)]
    elif not (fewest or fraction) and _constant(subject) and _within(gain, order):
        candidates = [gain]
    else:
        candidates, rival = [], min((error for error, _ in rivals), default=np.inf)
        for samples in _delay_lines(whole, model.inputs, None if order is None else order - fewest):
            problem = Problem(subject, h, samples, preserve_dc)
            most = None if order is None else order - problem.fixed_order
            if refine:
                fitted = Refinement(problem, most, PROJECTIONS[projection], rival).best()
            else:
                fitted = interpolated(problem, most, PROJECTIONS[projection], interpolation_order)
            candidates.append(problem.assemble(fitted))
    scored = [(band.error(candidate), candidate) for candidate in candidates]
    least = min(error for error, _ in scored)
    error, best = min((s for s in scored if s[0] <= NEAR * least), key=lambda s: s[1].order)
    for rival, classical in rivals:
        if rival < error and (order is not None or classical.order <= best.order):
            error, best = rival, classical
    return Discretization(
        best, 100 * error, 100 * band.floor, warnings_for(subject, best, error, order, refine)
    )


def _check_options(order: int | None, refine: bool, projection: str, k: int | None) -> None:
    for name, value in (("order", order), ("interpolation_order", k)):
        if value is not None and not (isinstance(value, Integral) and value >= 0):
            raise DesignError(f"it is {value}", "Give a whole number from 0.", f"discretize.{name}")
    if projection not in PROJECTIONS:
        raise DesignError(
            f"there is no projection {projection!r}",
            f"Choose {' or '.join(PROJECTIONS)}.",
            "discretize.projection",
        )
    if refine and k is not None:
        raise DesignError(
            "refinement chooses the interpolation order itself",
            "Set refine = false, or leave this out.",
            "discretize.interpolation_order",
        )


def _within(model: StateSpace, order: int | None) -> bool:
    return order is None or model.order <= order


def _constant(subject: Subject) -> bool:
    band = subject.band
    values = band.values * np.exp(1j * band.omega * band.model.delay)[:, None, None]
    return bool(
        np.abs(values - subject.parts.dc).max()
        <= CONSTANT * band.peak * (1 + band.top * band.model.delay)
    )


def _delay_lines(whole: int, inputs: int, room: int | None) -> list[int]:
    """How many samples to try as a plain delay line. A fit may absorb them in fewer states."""
    line = max(whole - SLACK_SAMPLES, 0)
    if room is None:
        return [line]
    shorter = max(min(line, room // inputs) - ABSORBED_SAMPLES, 0)
    return [samples for samples in sorted({shorter, line}) if samples * inputs <= room]


def _classical(subject: Subject, h: float) -> Iterator[StateSpace]:
    """ZOH and Tustin, which a refined fit must not lose to."""
    if subject.stable is not None:
        model = replace(
            parallel(subject.parts.chain, subject.stable), delay=subject.band.model.delay
        )
        yield zoh(model, h)
        if not np.any(model.poles().real > 1 / h):  # Tustin sends s = 2 / h to infinity
            yield tustin(model, h)
