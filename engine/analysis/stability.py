"""The stability and margins of a loop, each taken where it is worst over the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from zedloop.engine.analysis.boundaries import MarginMetric, suspects
from zedloop.engine.analysis.loop_gain import SampledLoopGain, check_loop
from zedloop.engine.analysis.margins import (
    DelayMargin,
    Margins,
    continuous_delay_margin,
    exact_delay_margin,
    gain_and_phase_margins,
)
from zedloop.engine.analysis.response import growth_rates, settles
from zedloop.engine.analysis.worst_case import worst_over_box
from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.loop import LinearLoop, Loop
from zedloop.engine.models.modes import growth, is_stable
from zedloop.engine.models.scheduled.box import Point, describe
from zedloop.engine.text import hertz

# A filter is unstable if it grows by more than this in a sample. Rounding moves a pole on the unit
# circle, even a repeated one, by less.
LEAST_GROWTH = 1e-7
# Measured data must reach this multiple of the highest crossover frequency, or else Nyquist.
PAST_CROSSOVER = 3


@dataclass(frozen=True, eq=False)
class Stability:
    """Of the sampled loop, or of the filter if there is no plant."""

    stable: bool | None  # None for a filter that integrates, which only a loop can stabilise
    reason: str = ""  # why it is unstable
    delay: DelayMargin | None = None
    margins: Margins | None = None
    point: Point = field(default_factory=dict)  # where the delay margin, or the decay, is least


def worst_case(
    loop: Loop, metric: Callable[[Point], float], kind: MarginMetric
) -> tuple[float, Point]:
    """The least value of a metric over the loop's parameters, and where it lies.

    `kind` names the stability boundary that the metric measures the distance to. The search looks
    between such boundaries too, and so finds dips that are too narrow for its grid.
    """
    if not loop.ranges:
        return metric({}), {}
    return worst_over_box(metric, loop.ranges, suspects=partial(suspects, loop, kind))


def fastest_growth(loop: Loop) -> tuple[float, Point]:
    """The largest |z| - 1 among the closed-loop poles, and the parameters that give it."""
    decay, point = worst_case(loop, lambda p: -growth_rates(loop.linearize(p)).max(), "stability")
    return -float(decay), point


def stability(loop: Loop, delay: bool = True, gain_and_phase: bool = True) -> Stability:
    """Whether the loop is stable at every frozen point, and its least margins.

    The margins can be left out to save time. `gain_and_phase` brings the delay margin with it.
    """
    if loop.plant is None:
        return _filter_stability(loop)
    if not (delay or gain_and_phase):
        point = fastest_growth(loop)[1]
        stable = settles(loop.linearize(point))
        return Stability(stable, "" if stable else "The loop is unstable.", point=point)

    @cache
    def at(*values: float) -> tuple[DelayMargin, Margins | None]:
        opened = loop.linearize(values).opened()
        check_loop(*opened)
        margin = exact_delay_margin(*opened)
        return margin, gain_and_phase_margins(*opened) if margin.stable and gain_and_phase else None

    def delay_margin(point: Point) -> float:
        margin = at(*point.values())[0]
        return margin.least if margin.stable else -1.0

    def least(name: MarginMetric) -> float:
        return worst_case(loop, lambda p: getattr(at(*p.values())[1], name, 0.0), name)[0]

    point = worst_case(loop, delay_margin, "delay")[1]
    margin, margins = at(*point.values())
    if margins is not None:
        increase, decrease = least("gain_increase"), least("gain_decrease")
        margins = Margins(increase, decrease, least("phase"), margins.crossover)
    reason = "" if margin.stable else _why_unstable(loop, point)
    return Stability(margin.stable, reason, margin, margins, point)


def _filter_stability(loop: Loop) -> Stability:
    def decay(point: Point) -> float:
        model = loop.linearize(point).controller
        fastest = float(growth(np.linalg.eigvals(model.delta_A), sampled=True).max(initial=-1.0))
        return -fastest if is_stable(model) else min(-fastest, 0.0)

    least, point = worst_case(loop, decay, "stability")
    if least >= -LEAST_GROWTH:
        return Stability(True if least > 0 else None, point=point)
    reason = (
        f"The controller is unstable{_where(point)}, with a pole of size {1 - least:.6g}, and "
        "there is no plant to close a loop around."
    )
    return Stability(False, reason, point=point)


def _where(point: Point) -> str:
    return f" at {describe(point)}" if point else ""


def _why_unstable(loop: Loop, point: Point) -> str:
    where, analog = _where(point), analog_margin(loop, point)
    if analog is None:
        return f"The loop is unstable{where}. Check the controller's sign and gain, and the delay."
    if not analog.stable:
        return (
            f"The loop is unstable as designed{where}, even in continuous time. Check the "
            "controller's sign and gain, and the plant's delay."
        )
    return (
        f"The sampled loop is unstable{where}, though the analog one is stable. Shorten the sample "
        "time, or see what `zedloop compare` finds."
    )


def analog_margin(loop: Loop, point: Point) -> DelayMargin | None:
    """The delay margin of the analog loop, which has no computation delay and no anti-aliasing."""
    linear, analog = loop.linearize(point), loop.analog_at(point)
    if analog is None or linear.plant is None:
        return None
    return continuous_delay_margin(linear.plant, linear.feedback(analog))


def least_analog_margin(loop: Loop, suspect: Point) -> float | None:
    """The least such margin over the parameters. The search includes the point `suspect`."""
    if loop.plant is None or loop.diagram.analog is None:
        return None

    def margin(point: Point) -> float:
        found = analog_margin(loop, point)
        return found.common if found else 0.0

    return worst_over_box(margin, loop.ranges, suspects=lambda *_: [suspect])[0]


def crossovers(loop: LinearLoop) -> Array:
    """The gain crossover frequencies of the sampled loop, in rad/s."""
    return SampledLoopGain(*loop.opened()).crossovers().omega


def check_measured_band(loop: Loop, point: Point) -> None:
    """Refuse a measured plant whose data ends before the loop has rolled off."""
    nyquist = np.pi / loop.sample_time
    if loop.plant is None or (top := loop.plant.measured_up_to) >= nyquist:
        return
    needed = min(PAST_CROSSOVER * crossovers(loop.linearize(point)).max(initial=0.0), nyquist)
    if top < needed:
        raise DesignError(
            f"the data stops at {hertz(top)}, too near the loop's crossover",
            f"Measure up to {hertz(needed)} at least.",
            "plant",
        )


def guaranteed_margins(
    loop: Loop, found: Stability, delay: float | None
) -> dict[str, float | None]:
    """The margins by their names in [require], less what the loop-gain error may take of them.

    `delay` is the delay margin to reduce, or None if it could not be measured. Where `found` has no
    gain and phase margins, they are 0.
    """
    margins = found.margins
    phase, gain = (margins.phase, margins.gain) if margins else (0.0, 0.0)
    if error := min(loop.gain_error or 0.0, 1.0):
        # The true loop gain lies in a disc of this radius, which can turn it by this angle.
        turn = math.asin(error)
        phase = max(phase - math.degrees(turn), 0.0)
        if margins:
            gain = min(1 / (1 / margins.gain_increase + error), margins.gain_decrease * (1 - error))
        slowest = crossovers(loop.linearize(found.point)).min(initial=math.inf)
        delay = delay and max(delay - turn / float(slowest), 0.0)
    return {"delay_margin": delay, "phase_margin": phase, "gain_margin": gain}
