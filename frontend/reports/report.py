"""The report: what was found, as data."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace, absorb_delay

if TYPE_CHECKING:
    from zedloop.analysis import Analysis
    from zedloop.building import Built
    from zedloop.trial import Trial
    from zedloop.verify.verdict import Finding

FORMAT = 1
# A limit cycle below this share of the range is in the report, but draws no warning.
NOTABLE_CYCLE = 1e-6
_FIGURES = (
    *("name", "overshoot", "settling_time", "rms_error", "steady_state_error", "peak_error"),
    *("peak_effort", "analog_distance", "code_error", "duration"),
)


class Result(Mapping[str, Any]):
    """The keys of the JSON form. An unbounded figure is `math.inf` here, and "inf" there."""

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def __getitem__(self, key: str) -> Any:
        return self._data[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __bool__(self) -> bool:
        """Whether it passed, so that `assert check(design)` cannot pass by mistake."""
        return self.passed is True

    @property
    def passed(self) -> bool | None:
        """None when nothing was judged."""
        passed: bool | None = self._data["passed"]
        return passed

    def to_json(self) -> str:
        return json.dumps(plain(self._data), indent=2, allow_nan=False)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a report was made from, for the pages that draw it."""

    built: "Built"
    analysis: "Analysis"
    trial: "Trial | None" = None
    requirements: "list[Finding]" = field(default_factory=list)
    checks: "list[Finding]" = field(default_factory=list)
    choice: dict[str, Any] | None = None  # how `auto` chose


class Report(Result):
    """What `generate` or `check` found. Printing it gives the terminal's table."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(_contents(evidence))
        self._evidence = evidence
        self.files: list[Path] = []

    @property
    def controller(self) -> Any:
        """The discrete controller as a python-control system; if scheduled, a `Scheduled`."""
        from zedloop.design.design import as_public

        return as_public(self._evidence.built.discretized.model)

    def __str__(self) -> str:
        from zedloop.reports.terminal import as_text, show_report

        return as_text(show_report, self)

    __repr__ = __str__


def plain(value: Any) -> Any:
    """A value as JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _contents(evidence: Evidence) -> dict[str, Any]:
    built, analysis, trial = evidence.built, evidence.analysis, evidence.trial
    stability, generated, plant = analysis.stability, built.generated, built.problem.plant
    findings = [*evidence.checks, *evidence.requirements]
    failed = any(not finding.passed for finding in findings)
    unstable = any(f.name == "stable" and not f.passed for f in evidence.checks)
    delay, margins = stability.delay, stability.margins
    return {
        "format": FORMAT,
        "name": built.problem.spec.name,
        "sample_time": built.rig.sample_time,
        "passed": False if failed else None if trial is None else True,
        "stable": False if unstable else stability.stable,
        "controller": _controller(built),
        "discretization": analysis.discretization,
        "choice": evidence.choice,
        "plant": plant
        and {
            "delay": built.rig.latency,
            "fit_error": _percent(plant.misfit.error if plant.misfit else None),
            "loop_error": _percent(built.rig.doubt),
        },
        "delay_margin": {
            "continuous": analysis.continuous,
            "hsdma": analysis.hsdma,
            "exact": delay and delay.common,
            "simulated": trial and trial.simulated,
            "per_input": delay and list(delay.per_input),
            "at": (delay and stability.point) or None,
        },
        "margins": {
            "gain_margin": margins and margins.gain,
            "gain_increase": margins and margins.gain_increase,
            "gain_decrease": margins and margins.gain_decrease,
            "phase_margin": margins and margins.phase,
            "crossover": margins and margins.crossover,
        },
        "scenarios": [
            {
                **{name: getattr(outcome, name) for name in _FIGURES},
                "limit_cycle": _cycle(built, outcome),
            }
            for outcome in (trial.outcomes if trial else ())
        ],
        "scheduling": trial and trial.scheduling,
        "code": {
            "arithmetic": built.options.arithmetic,
            "realization": generated.realization,
            "operations": generated.operations.total,
            "rounding_error": generated.rounding_error,
        },
        "fixed_point": generated.details if built.rig.interface.input_scales else None,
        "target": {
            "name": built.chip.name,
            **dict.fromkeys(
                ("instructions", "cycles", "flash", "ram", "stack", "bit_exact", "compiler")
            ),
            **(trial.target if trial else {}),
        },
        "advice": {k: v for k, v in asdict(analysis.advice).items() if k != "warnings"},
        "requirements": [finding_table(finding) for finding in evidence.requirements],
        "checks": [finding_table(finding) for finding in evidence.checks],
        "warnings": list(
            dict.fromkeys([*filter(None, (f.reason for f in findings)), *_warnings(evidence)])
        ),
    }


def _percent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def finding_table(finding: "Finding") -> dict[str, Any]:
    return {name: getattr(finding, name) for name in ("name", "limit", "value", "passed")}


def _cycle(built: "Built", outcome: Any) -> float | None:
    """Peak to peak, in fixed point: what the command still does once a quiet run has settled."""
    return (
        float(outcome.ripple.max()) if built.rig.interface.input_scales and outcome.quiet else None
    )


def _controller(built: "Built") -> dict[str, Any]:
    model, found = built.discretized.model, built.discretized
    table: dict[str, Any] = {
        "method": found.method,
        "options": found.options,
        "order": model.states,
    }
    table |= dict.fromkeys(("A", "B", "C", "D", "lfr"))
    if isinstance(model, StateSpace):
        whole = absorb_delay(model)
        return table | {"order": whole.states} | {name: getattr(whole, name) for name in "ABCD"}
    return table | {"lfr": lfr_table(model)}


def lfr_table(model: LFR) -> dict[str, Any]:
    """The keys of a design's `lfr` table."""
    blocks = [list(block) for block in model.blocks]
    return {"states": model.states, "blocks": blocks, "M": model.M, "offsets": dict(model.offsets)}


def _warnings(evidence: Evidence) -> Iterator[str]:
    from zedloop.verify.verdict import switching_text

    built, trial, stability = evidence.built, evidence.trial, evidence.analysis.stability
    yield from filter(None, [stability.reason])
    yield from built.problem.plant.warnings if built.problem.plant else ()
    yield from (*built.discretized.warnings, *built.generated.warnings, *evidence.analysis.warnings)
    if (doubt := built.rig.doubt) is not None:
        yield (
            "The plant has no state space, so all figures are those of a rational stand-in. As far "
            f"as the plant is known, that puts the loop gain off by up to {100 * doubt:.2g}%, and "
            "required margins are judged less that much."
        )
    if built.rig.ranges:
        yield (
            "Stability and margins are those of frozen parameters. They are no guarantee while "
            "the parameters move."
        )
    if trial is None:
        return
    yield from trial.warnings
    if trial.scheduling and trial.scheduling["grows"] and stability.stable is not False:
        yield switching_text(trial)
    interface = built.rig.interface
    full = max(interface.output_scales, default=math.nan) * interface.full_scale
    for outcome in trial.outcomes:
        if outcome.astray:
            yield f"In {outcome.name!r} {outcome.astray}."
        elif outcome.settling_time == math.inf and not outcome.diverged and stability.stable:
            yield f"In {outcome.name!r} the output has not settled when its time is up."
        if built.problem.limits is None and outcome.peak_effort >= 0.9999 * full:
            yield f"In {outcome.name!r} an output reached the end of code.output_range."
        if outcome.clipped:
            yield f"In {outcome.name!r} an input reached the end of code.input_range."
        if outcome.clamped:
            yield f"In {outcome.name!r} a parameter was out of range {outcome.clamped} times."
        if (size := _cycle(built, outcome)) and size > NOTABLE_CYCLE * full:
            yield f"In {outcome.name!r} the output ends in a limit cycle, {size:.3g} peak to peak."
