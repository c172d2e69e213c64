"""The figures that need no compiler: stability, margins, the discretisation's error, and advice."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from zedloop.building import Built
from zedloop.cosim.rig import Rig
from zedloop.engine.analysis.advice import advise
from zedloop.engine.analysis.boundaries import Figure, ScheduledLoop
from zedloop.engine.analysis.hsdma import hsdma_delay_margin
from zedloop.engine.analysis.margins import (
    DelayMargin,
    Margins,
    continuous_delay_margin,
    exact_delay_margin,
    gain_and_phase_margins,
)
from zedloop.engine.analysis.sampled_loop import SampledLoop, check_loop
from zedloop.engine.discretize.closed_loop import stability_index
from zedloop.engine.discretize.scheduled.bounds import instability
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.fidelity import discretization_error, error_floor
from zedloop.engine.linalg.modes import growth, is_stable
from zedloop.engine.models.irrational import hertz
from zedloop.engine.models.scheduled.box import Point, describe, worst_over_box
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import Array, StateSpace, series, static
from zedloop.formats.quantities import duration_text

# Growth per sample above this is no rounding of a pole on the unit circle, even a repeated one.
GROWS = 1e-7
# Measured data must reach this many times the highest crossover, or else Nyquist.
PAST_CROSSOVER = 3


@dataclass(frozen=True, eq=False)
class Stability:
    """Of the sampled loop, or of the filter. For a scheduled one, the worst over frozen points."""

    stable: bool | None  # None for a filter that integrates, which only its loop can settle
    reason: str = ""  # why it is not
    delay: DelayMargin | None = None
    margins: Margins | None = None
    point: Point = field(default_factory=dict)  # where the delay margin is least


@dataclass(frozen=True, eq=False)
class Analysis:
    stability: Stability
    continuous: float | None
    hsdma: float | None
    discretization: dict[str, Any]
    advice: Any
    warnings: tuple[str, ...]


def values(point: Point) -> Array:
    return np.array(list(point.values()), dtype=np.float64)


def stability(built: Built) -> Stability:
    rig = built.rig
    result = _filter_stability(rig) if rig.plant is None else _loop_stability(rig)
    if isinstance(controller := built.problem.controller, LFR) and not built.problem.is_discrete:
        method, degree = built.discretized.method, built.discretized.options.get("degree")
        if reason := instability(controller, method, rig.sample_time, degree):
            lost = result.delay and DelayMargin(False, 0.0)
            return replace(
                result, stable=False, reason=reason.rstrip(".") + ".", delay=lost, margins=None
            )
    return result


def _worst(rig: Rig, figure: Any, suspects: Any) -> tuple[float, Point]:
    """The least value of a figure of the frozen rig, and where it is."""
    if not rig.ranges:
        return figure(()), {}
    return worst_over_box(
        lambda point: figure(tuple(point.values())), rig.ranges, suspects=suspects
    )


def suspects_of(rig: Rig, figure: Figure) -> Any:
    """What points out the dips of a figure that are too narrow for a grid."""
    sensor = static(rig.wiring.measurement)
    sensor = sensor if rig.antialias is None else series(rig.antialias, sensor)
    loop = ScheduledLoop(rig.ranges, rig.model, rig.plant, sensor, rig.latency)
    return partial(loop.suspects, figure)


def _filter_stability(rig: Rig) -> Stability:
    def decay(point: tuple[float, ...]) -> float:
        model = rig.frozen(np.array(point)).model
        assert isinstance(model, StateSpace)
        fastest = float(growth(np.linalg.eigvals(model.rate), sampled=True).max(initial=-1.0))
        return -fastest if is_stable(model) else min(-fastest, 0.0)

    least, point = _worst(rig, decay, suspects_of(rig, "stability"))
    if least < -GROWS:
        where = f" at {describe(point)}" * bool(point)
        reason = f"The controller is unstable{where}, with a pole of size {1 - least:.6g}"
        return Stability(
            False, f"{reason}, and there is no plant to close a loop around.", point=point
        )
    return Stability(True if least > 0 else None, point=point)


def _loop_stability(rig: Rig) -> Stability:
    @cache
    def at(point: tuple[float, ...]) -> tuple[DelayMargin, Margins | None]:
        loop = rig.frozen(np.array(point)).loop()
        check_loop(*loop)
        margin = exact_delay_margin(*loop)
        return margin, gain_and_phase_margins(*loop) if margin.stable else None

    def classical(name: Figure) -> float:
        return _worst(rig, lambda point: getattr(at(point)[1], name, 0.0), suspects_of(rig, name))[
            0
        ]

    def delay(point: tuple[float, ...]) -> float:
        return at(point)[0].least if at(point)[0].stable else -1.0

    _, point = _worst(rig, delay, suspects_of(rig, "delay"))
    margin, margins = at(tuple(point.values()))
    if margins is None:
        return Stability(
            False, _why_unstable(rig.frozen(values(point)), point), margin, None, point
        )
    names: tuple[Figure, ...] = ("gain_increase", "gain_decrease", "phase")
    worst: dict[str, float] = {name: classical(name) for name in names}
    return Stability(True, "", margin, replace(margins, **worst), point)


def _continuous(rig: Rig) -> DelayMargin | None:
    """Of a frozen rig's analog loop, which has neither computation delay nor anti-aliasing."""
    if not (isinstance(rig.analog, StateSpace) and isinstance(rig.plant, StateSpace)):
        return None
    return continuous_delay_margin(replace(rig.plant, delay=rig.delay), rig.feedback(rig.analog))


def _why_unstable(rig: Rig, point: Point) -> str:
    where, analog = f" at {describe(point)}" * bool(point), _continuous(rig)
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


def analyse(built: Built) -> Analysis:
    problem, rig, found = built.problem, built.rig, stability(built)
    frozen = rig.frozen(values(found.point))
    _check_measured_band(built, frozen)
    warnings, continuous, hsdma = list[str](), None, None
    if rig.plant is not None:
        hsdma = _hsdma(frozen)
    if rig.plant is not None and rig.analog is not None:
        continuous = _worst(
            rig,
            lambda p: getattr(_continuous(rig.frozen(np.array(p))), "common", 0.0),
            lambda *_: [found.point],
        )[0]
        if found.stable and not getattr(_continuous(frozen), "stable", True):
            warnings.append("The analog loop is unstable as designed; only sampling steadies it.")
    if found.stable is None:
        warnings.append(
            "The controller has modes that never decay, so only a loop can be stable: add [plant]."
        )
    if found.delay is not None and found.stable and rig.effects.jitter > found.delay.least:
        warnings.append(
            f"The jitter, {duration_text(rig.effects.jitter)}, is more than the delay margin."
        )
    controller = frozen.analog if isinstance(problem.controller, LFR) else problem.controller
    assert not isinstance(controller, LFR)
    assert not isinstance(frozen.plant, LFR)
    bandwidth = found.margins.crossover if found.margins else None
    advice = advise(
        controller,
        None if rig.misfit else frozen.plant,
        rig.sample_time,
        bandwidth,
        built.discretized.method,
    )
    figures = _discretization(built, frozen)
    return Analysis(found, continuous, hsdma, figures, advice, (*warnings, *advice.warnings))


def _check_measured_band(built: Built, rig: Rig) -> None:
    """A measured plant says nothing past its data, so the loop must be over by then."""
    plant, nyquist = built.problem.plant, np.pi / rig.sample_time
    if plant is None or plant.measured_up_to >= nyquist:
        return
    loop = SampledLoop(*rig.loop())
    needed = min(PAST_CROSSOVER * loop.crossovers(loop.fractions).omega.max(initial=0.0), nyquist)
    if plant.measured_up_to < needed:
        raise DesignError(
            f"the data stops at {hertz(plant.measured_up_to)}, too near the loop's crossover",
            f"Measure up to {hertz(needed)} at least.",
            "plant",
        )


def _hsdma(rig: Rig) -> float | None:
    try:
        return hsdma_delay_margin(*rig.loop())
    except DesignError:  # it is a figure for comparison, and no verdict rests on it
        return None


def _discretization(built: Built, frozen: Rig) -> dict[str, Any]:
    """For a scheduled controller, these hold at the point where the margin is least."""
    problem, discrete = built.problem, built.discretized.model
    figures: dict[str, Any] = dict.fromkeys(("error", "error_floor", "stability_index"))
    controller = frozen.analog if isinstance(problem.controller, LFR) else problem.controller
    discrete = frozen.model if isinstance(discrete, LFR) else discrete
    if problem.is_discrete or controller is None:
        return figures
    assert isinstance(discrete, StateSpace)
    assert not isinstance(controller, LFR)
    figures["error"] = discretization_error(controller, discrete)
    figures["error_floor"] = error_floor(controller, frozen.sample_time)
    if (
        isinstance(frozen.plant, StateSpace)
        and isinstance(controller, StateSpace)
        and not frozen.ranges
    ):
        assert isinstance(frozen.model, StateSpace)
        figures["stability_index"] = stability_index(
            replace(frozen.plant, delay=frozen.latency),
            frozen.wiring.feedback(controller),
            frozen.wiring.feedback(frozen.model),
            frozen.antialias,
        )
    index = figures["stability_index"]
    figures["certified"] = index is not None and index < 1
    return figures | built.discretized.details
