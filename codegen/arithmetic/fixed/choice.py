"""The cheapest realisation and word lengths whose worst-case error is within the tolerance."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from zedloop.codegen.arithmetic.fixed.accuracy import arithmetic_bound, error_bound, idle_bound
from zedloop.codegen.arithmetic.fixed.channels import Channels
from zedloop.codegen.arithmetic.fixed.forms import FixedForm, forms
from zedloop.codegen.arithmetic.fixed.scaling import Plan, Word, needed_peaks, scale
from zedloop.codegen.arithmetic.fixed.stages import DoesNotFit
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.state_space import StateSpace

# Word lengths that cost the same on a 32-bit chip. Signal and weight share the bits of the sum.
NARROW = (Word(17, 32), Word(15, 32), Word(19, 32))
WIDE, TRUNCATING = (Word(31, 64),), (Word(31, 64, truncates=True),)
# On a chip with no long multiply, 64-bit sums take about this many times the instructions.
WIDE_PRICE = 5
# Two bits change an error about fourfold. So if the first word misses the tolerance by this factor,
# its neighbours are not tried.
HOPELESS = 8.0
# A free pole beyond this radius would hold rounding errors in the output long enough to be seen,
# so there words are preferred that bring the output to exactly zero.
RINGS = 0.9
# Where errors add up for ever, the tolerance must hold for this many samples, or until an unstable
# mode has grown this many times. Over longer times, feedback corrects the error.
LEAST_SAMPLES, LEAST_GROWTH = 1000, 100.0
LONGER = (1000, 100, 10, 1)


@dataclass(frozen=True, eq=False)
class Choice:
    plan: Plan
    error: Array  # for each output, in counts
    samples: float = math.inf  # for which that holds

    @property
    def worst(self) -> float:
        return float(self.error.max())


def choose(
    model: StateSpace, channels: Channels, limited: AnyArray, tolerance: float
) -> Choice | None:
    """The cheapest plan within the tolerance, or else the most accurate; None if none fits."""
    model = channels.in_counts(replace(model, delay=0.0))
    allowed, tried = tolerance * channels.top, list[Choice]()
    for choices in _choices(model, channels, limited, allowed):
        tried += choices
        within = [each for each in choices if each.worst <= allowed and _rests(each.plan, channels)]
        if within:
            return min(within, key=lambda each: _roughness(each, channels))
    best = min(tried, key=lambda each: each.worst, default=None)
    plans = [each.plan for each in tried if each.plan.form.held.any()]
    if best is None or best.worst <= allowed or not plans:
        return best
    return _for_a_time(plans, model, channels, allowed)


def _choices(
    model: StateSpace, channels: Channels, limited: AnyArray, allowed: float
) -> Iterator[list[Choice]]:
    """Groups of plans of like cost, cheapest first."""
    levels: list[tuple[float, tuple[Word, ...]]] = [(1, NARROW), (WIDE_PRICE, WIDE)]
    if channels.interface.arithmetic == "q31":
        quick = np.abs(model.poles()).max(initial=0.0) <= RINGS
        levels = [(1, TRUNCATING), (WIDE_PRICE, WIDE)] if quick else [(1, WIDE)]
    offers = [
        (price * form.cost, form, words)
        for form in forms(model, channels, limited)
        for price, words in levels
    ]

    @cache
    def needed(form: FixedForm) -> Array:
        return needed_peaks(form, channels)

    for _, form, words in sorted(offers, key=lambda offer: offer[0]):
        choices = []
        for word in words:
            with suppress(DoesNotFit):
                plan = scale(form, needed(form), word, channels)
                choices.append(Choice(plan, error_bound(plan, model, channels)))
            if choices and choices[0].worst > HOPELESS * allowed:
                break
        yield choices


def _roughness(choice: Choice, channels: Channels) -> float:
    """The error by which plans of like cost are ranked. With an integrator it leaves out the error
    of the weights: feedback corrects that, but turns coarse rounding into limit cycles."""
    if choice.plan.form.held.any():
        return float(arithmetic_bound(choice.plan, channels).max())
    return choice.worst


def _rests(plan: Plan, channels: Channels) -> bool:
    """Whether the output is free of a visible limit cycle once the input is zero."""
    if channels.interface.arithmetic == "q31":
        return True  # its states are no finer than its output, so nothing would do better
    free = ~plan.form.held
    poles = np.linalg.eigvals(plan.realization.model().A[np.ix_(free, free)])
    return bool(np.abs(poles).max(initial=0.0) <= RINGS or not idle_bound(plan).any())


def _for_a_time(plans: list[Plan], model: StateSpace, channels: Channels, allowed: float) -> Choice:
    """The most accurate plan, with the longest run for which it keeps within the tolerance.

    Plans whose own sums are exact come first, since all their error is in the weights.
    """
    rise = math.log(max(np.abs(model.poles()).max(), 1 + 1e-12))
    least = min(LEAST_SAMPLES, math.ceil(math.log(LEAST_GROWTH) / rise))
    choices = [Choice(plan, error_bound(plan, model, channels, least), least) for plan in plans]

    def rank(each: Choice) -> tuple[bool, float]:
        exact = each.worst <= allowed and arithmetic_bound(each.plan, channels).max() <= allowed
        return not exact, each.worst

    best = min(choices, key=rank)
    for samples in (least * times for times in LONGER):
        longer = Choice(best.plan, error_bound(best.plan, model, channels, samples), samples)
        if longer.worst <= allowed:
            return longer
    return best
