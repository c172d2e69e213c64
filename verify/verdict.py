"""The verdict: the user's requirements, and the checks that every design must pass."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zedloop.analysis import Stability, values
from zedloop.building import Built
from zedloop.cosim.rig import Rig
from zedloop.cosim.run import Outcome
from zedloop.design.loop import Problem
from zedloop.design.scenarios import scenario_specs
from zedloop.design.schema import TrackingSpec
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.analysis.sampled_loop import SampledLoop
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import describe
from zedloop.engine.models.state_space import StateSpace
from zedloop.formats.quantities import duration_text
from zedloop.trial import Trial

MARGINS = ("delay_margin", "phase_margin", "gain_margin")
TRACKING = tuple(TrackingSpec.model_fields)
COSTS = ("instructions", "cycles", "flash", "ram", "stack")
# How far the simulated margin may be from the exact one: with floats, and above quantisation
# noise. A margin of next to nothing is held to this share of a sample instead.
AGREEMENT, AGREEMENT_IN_NOISE, LEAST_DELAY = 0.01, 0.02, 4e-3
# A stand-in for the plant that puts the loop gain off by more than this is no ground for a pass.
WORST_FIT = 0.1


@dataclass(frozen=True)
class Finding:
    """A figure against its limit. A figure that could not be measured is None, and fails."""

    name: str
    limit: float | None
    value: float | None
    passed: bool
    reason: str = ""


def check_requirements(problem: Problem) -> None:
    """Refuse requirements on figures that this design cannot have."""
    spec = problem.spec
    for name in (*MARGINS, *COSTS):
        if getattr(spec.require, name) is None:
            continue
        if name in MARGINS and problem.plant is None:
            raise DesignError(
                "a margin needs a loop", "Add [plant], or remove it.", f"require.{name}"
            )
        if name in COSTS and spec.code.target == "host":
            remedy = "Set code.target to one of the chips that `zedloop targets` lists."
            raise DesignError("this is measured on a chip", remedy, f"require.{name}")


def required(problem: Problem) -> Iterator[tuple[str, float]]:
    """Names and limits, as the report's `requirements` will list them."""
    specs = scenario_specs(problem)
    for name in (*MARGINS, *TRACKING, *COSTS):
        own = {spec.name: getattr(spec.require, name, None) for spec in specs}
        if (limit := getattr(problem.spec.require, name)) is not None and None in own.values():
            yield name, limit
        yield from ((f"{scenario}.{name}", x) for scenario, x in own.items() if x is not None)


def _finding(name: str, limit: float, value: float | None, reason: str = "") -> Finding:
    if value is None or math.isnan(value):
        return Finding(name, limit, None, False, f"{name} could not be measured: {reason}.")
    return Finding(name, limit, value, value >= limit if name in MARGINS else value <= limit)


def margin_findings(
    problem: Problem, rig: Rig, stability: Stability, delay: float | None
) -> Iterator[Finding]:
    margins = stability.margins
    phase, gain = (margins.phase, margins.gain) if margins else (0.0, 0.0)
    if doubt := min(rig.doubt or 0.0, 1.0):
        # The true loop gain lies within this distance of the stand-in's.
        turn = math.asin(doubt)
        phase = max(phase - math.degrees(turn), 0.0)
        if margins:
            gain = min(1 / (1 / margins.gain_increase + doubt), margins.gain_decrease * (1 - doubt))
        loop = SampledLoop(*rig.frozen(values(stability.point)).loop())
        slowest = loop.crossovers(loop.fractions).omega.min(initial=math.inf)
        delay = delay and max(delay - turn / float(slowest), 0.0)
    figures = (delay, phase, gain)
    for name, value in zip(MARGINS, figures, strict=True):
        if (limit := getattr(problem.spec.require, name)) is not None:
            yield _finding(name, limit, value, "this loop's margin cannot be simulated")


def tracking_findings(problem: Problem, outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    """Each limit against the worst scenario that has its figure and no limit of its own."""
    pairs = list(zip(scenario_specs(problem), outcomes, strict=True))
    for name in TRACKING:
        shared = [o for spec, o in pairs if getattr(spec.require, name) is None]
        if (limit := getattr(problem.spec.require, name)) is not None and shared:
            yield _finding(name, limit, *_worst(name, shared))
        for spec, outcome in pairs:
            if (limit := getattr(spec.require, name)) is not None:
                yield _finding(f"{spec.name}.{name}", limit, *_worst(name, [outcome]))


def _worst(name: str, outcomes: list[Outcome]) -> tuple[float | None, str]:
    """The largest value of a figure, and why there is none if so."""
    reason = "there is no analog controller to compare with"
    if name in ("overshoot", "settling_time"):
        reason = "it needs a step of the reference that moves the output to a new level"
        if astray := next((o for o in outcomes if o.astray), None):
            return None, f"in {astray.name!r} {astray.astray}"
    return max((v for o in outcomes if (v := getattr(o, name)) is not None), default=None), reason


def requirements(built: Built, stability: Stability, trial: Trial) -> list[Finding]:
    delay = None
    if (margin := stability.delay) is not None:
        simulated = [trial.simulated, *(row["simulated"] for row in _corners(trial))]
        found = [value for value in simulated if value is not None]
        if not trial.own_code:
            found.append(margin.least)
        elif found and len(margin.per_input) > 1:
            found += margin.per_input
        delay = min(found, default=None)
    findings = [
        *margin_findings(built.problem, built.rig, stability, delay),
        *tracking_findings(built.problem, trial.outcomes),
    ]
    if stability.stable is False or _lost_by_the_code(stability, trial):
        # A short run can end before the growth shows, so its figures meet nothing.
        findings = [replace(finding, passed=False) for finding in findings]
    for name in COSTS:
        if (limit := getattr(built.problem.spec.require, name)) is not None:
            reason = f"it is not known for {built.chip.name} with the tools that are here"
            findings.append(_finding(name, limit, trial.target.get(name), reason))
    return findings


def _lost_by_the_code(stability: Stability, trial: Trial) -> bool:
    designed = stability.delay is not None and stability.delay.common > 0
    return trial.own_code and trial.simulated == 0 and designed


def _corners(trial: Trial) -> list[dict[str, float]]:
    return list(trial.scheduling["frozen"]) if trial.scheduling else []


def _check(
    name: str, passed: bool, reason: str, limit: float | None = None, value: float | None = None
) -> Finding:
    return Finding(name, limit, value, passed, "" if passed else reason)


def stability_check(stability: Stability) -> Finding:
    return _check("stable", stability.stable is not False, stability.reason)


def run_check(outcomes: Sequence[Outcome]) -> Finding:
    reasons = [
        f"In {o.name!r} the code reported a fault."
        if o.faults and not o.diverged
        else f"In {o.name!r} the loop runs away. Look to its limits, rate limit and drops."
        for o in outcomes
        if o.diverged or o.swinging or o.faults
    ]
    return _check("runs", not reasons, " ".join(reasons))


def fit_check(rig: Rig) -> list[Finding]:
    if (doubt := rig.doubt) is None:
        return []
    reason = (
        "The plant's rational stand-in is too poor to judge this loop by. Give cleaner data, or a "
        "rational plant with its delay apart."
    )
    return [_check("plant_fit", doubt <= WORST_FIT, reason, WORST_FIT, doubt)]


def checks(built: Built, stability: Stability, trial: Trial) -> list[Finding]:
    found = [stability_check(stability)]
    if stability.stable is False:
        return found
    if _lost_by_the_code(stability, trial):
        found = [
            _check("stable", False, "The loop is unstable with this code, but not as designed.")
        ]
    found += [run_check(trial.outcomes), _code_check(built, trial)]
    found += fit_check(built.rig)
    if stability.delay is not None and trial.simulated is not None and not trial.own_code:
        found.append(_agreement(built, stability.delay.common, trial))
    if "bit_exact" in trial.target:
        reason = f"{built.chip.name} and the host compute different bits, first {trial.difference}."
        found.append(_check("bit_exact", trial.target["bit_exact"], reason))
    if trial.scheduling is not None and built.problem.spec.require.switching:
        found.append(_check("switching", not trial.scheduling["grows"], switching_text(trial)))
    return found


def switching_text(trial: Trial) -> str:
    assert trial.scheduling is not None
    text = "The loop grows when the parameters move"
    if cycle := trial.scheduling["switching"]:
        stays = (
            f"{describe(s['at'])} for {duration_text(s['duration'])}" for s in cycle["schedule"]
        )
        text = f"The loop grows {cycle['growth']:.3g} times a cycle under switching: "
        text += ", then ".join(stays)
    return f"{text}. If they can never move so, set require.switching = false."


def _code_check(built: Built, trial: Trial) -> Finding:
    """The code against the float64 model, both given the same inputs."""
    bound = built.generated.details.get("arithmetic_bound")
    if bound is None:
        limit = built.options.allowed_error
        value = max(outcome.code_error or 0.0 for outcome in trial.outcomes)
        share = "the output's peak"
    else:
        interface = built.rig.interface
        full = np.multiply(interface.output_scales, interface.full_scale)
        limits = (
            np.full(len(full), built.generated.details["tolerance"])
            if trial.own_code
            else bound / full * _spread(built.rig)
        )
        errors = np.max([outcome.code_deviation for outcome in trial.outcomes], axis=0) / full
        worst = int(np.argmax(errors - limits))
        # The model's own float64 rounding must not fail code whose bound is zero.
        limit, value, share = (
            float(limits[worst]) + 1e-12,
            float(errors[worst]),
            "the output's range",
        )
    reason = f"The code is off the float64 controller by {value:.2g} of {share}, not {limit:.2g}."
    return _check("code_error", value <= limit, reason, limit, value)


def _spread(rig: Rig) -> int:
    """How much larger an error can look in a loop than in the controller alone.

    There the model follows the code in its n lasting modes, which passes each error through an
    all-pass filter of that order, whose worst-case gain is at most 2 n + 1.
    """
    if rig.plant is None or not isinstance(rig.model, StateSpace):
        return 1
    horizon = settling_samples(rig.frozen(rig.box.mean(axis=0)))
    return 2 * int(np.sum(np.abs(rig.model.poles()) > 1 - 1 / horizon)) + 1


def _agreement(built: Built, exact: float, trial: Trial) -> Finding:
    allowed = AGREEMENT_IN_NOISE if built.rig.interface.input_scales else AGREEMENT
    least = LEAST_DELAY * built.rig.sample_time / allowed
    pairs = [
        (exact, trial.simulated),
        *((row["exact"], row["simulated"]) for row in _corners(trial)),
    ]

    def gap(a: float, b: float) -> float:
        return 0.0 if a == b else abs(a - b) / max(min(a, b), least)

    value, exact, simulated = max((gap(a, b), a, b) for a, b in pairs if b is not None)
    reason = (
        f"The compiled code's delay margin, {duration_text(simulated)}, disagrees with the exact "
        f"one, {duration_text(exact)}."
    )
    return _check("margins_agree", value <= allowed, reason, allowed, value)
