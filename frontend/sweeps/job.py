"""Judging the cases of a sweep. A job holds all that this takes, so that it can travel."""

import math
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from zedloop.analysis import Stability, stability, suspects_of, values
from zedloop.building import Built
from zedloop.cosim.rig import Rig
from zedloop.cosim.run import Outcome
from zedloop.cosim.simulate import simulate
from zedloop.design.scenarios import read_scenarios, scenario_specs, time_to_settle
from zedloop.design.sweep import varied
from zedloop.engine.analysis.margins import DelayMargin, exact_delay_margin
from zedloop.engine.analysis.response import growth_rates, settles
from zedloop.engine.analysis.sampled_loop import check_loop
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import describe, worst_over_box
from zedloop.targets.runners.host import HostRunner
from zedloop.verify import verdict as judge
from zedloop.verify.scheduling import worst_switching
from zedloop.verify.sweep.plan import Case, Plan
from zedloop.verify.verdict import Finding

# Before scipy 1.17, two threads cannot be inside its ODE solver at once.
_SOLVER = threading.Lock()


@dataclass(frozen=True)
class Verdict:
    case: Case
    findings: list[Finding]  # stability first
    scenarios: list[dict[str, Any]]
    severity: tuple[float, ...]  # the larger, the worse

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)


def usage(name: str, limit: float | None, value: float | None) -> float:
    """How much of its limit a figure takes up: more than 1 fails."""
    if limit is None or value is None:
        return 0.0 if limit is None else math.inf
    used, allowed = (limit, value) if name in judge.MARGINS else (value, limit)
    return used / allowed if allowed else math.inf if used else 0.0


class Job:
    def __init__(self, built: Built, plan: Plan) -> None:
        self.built, self.plan = built, plan
        specs = scenario_specs(built.problem)
        self.scenarios = read_scenarios(built.problem, built.rig)
        # A run of default length grows when a case is slower than the nominal loop.
        self.settling = [
            None if spec.duration else time_to_settle(built.rig, scenario)
            for spec, scenario in zip(specs, self.scenarios, strict=True)
        ]
        tables = [built.problem.spec.require, *(spec.require for spec in specs)]
        compared = any(table.analog_distance is not None for table in tables)
        self.rig = built.rig if compared else replace(built.rig, analog=None)

    def __call__(self, numbers: range) -> list[Verdict]:
        runner, verdicts = HostRunner(self.built.generated.source), []
        for case in map(self.plan.case, numbers):
            try:
                verdicts.append(self._verdict(case, runner))
            except DesignError as error:
                error.cause = f"in case {case.number} ({describe(case.values)}), {error.cause}"
                raise
        return verdicts

    def traced(self, number: int, samples: int) -> list[Outcome]:
        rig = varied(self.built.problem, self.rig, self.plan.case(number))
        return self._outcomes(rig, HostRunner(self.built.generated.source), samples)

    def _verdict(self, case: Case, runner: HostRunner) -> Verdict:
        problem = self.built.problem
        rig = varied(problem, self.rig, case)
        found = self._stability(rig, thorough=case.number == 0)
        # Jitter may dwell at either end of its range.
        latest = replace(rig, delay=rig.delay + rig.effects.jitter)
        if not found.stable or (rig.effects.jitter and not _is_stable(latest)):
            worst = max(_growth(_worst(each, _growth, largest=True)) for each in (rig, latest))
            return Verdict(case, [Finding("stable", None, None, False)], [], (2, worst))
        outcomes = self._outcomes(rig, runner)
        findings = [
            Finding("stable", None, None, True),
            judge.run_check(outcomes),
            *judge.margin_findings(problem, rig, found, found.delay.least if found.delay else None),
            *judge.tracking_findings(problem, outcomes),
            *judge.fit_check(rig),
        ]
        if rig.ranges and problem.spec.require.switching:
            findings.append(Finding("switching", None, None, worst_switching(rig) is None))
        severity = (
            not all(finding.passed for finding in findings),
            max(usage(f.name, f.limit, f.value) for f in findings),
            *(max(getattr(o, n) or 0.0 for o in outcomes) for n in ("overshoot", "rms_error")),
        )
        rows = [{n: getattr(o, n) for n in ("name", *judge.TRACKING, "duration")} for o in outcomes]
        return Verdict(case, findings, rows, severity)

    def _stability(self, rig: Rig, thorough: bool) -> Stability:
        """With only the margins that are required, since they cost more than the runs do."""
        require = self.built.problem.spec.require
        classical = require.phase_margin is not None or require.gain_margin is not None
        if thorough or classical:
            return stability(replace(self.built, rig=rig))
        if require.delay_margin is None:
            return Stability(_is_stable(rig))
        margin = _delay_margin(_worst(rig, _least_delay))
        return Stability(margin.stable, delay=margin)

    def _outcomes(self, rig: Rig, runner: HostRunner, traced: int = 0) -> list[Outcome]:
        outcomes = []
        for scenario, nominal in zip(self.scenarios, self.settling, strict=True):
            more = 0.0 if nominal is None else max(time_to_settle(rig, scenario) - nominal, 0.0)
            longer = replace(scenario, duration=scenario.duration + more)
            with nullcontext() if rig.nonlinear is None else _SOLVER:
                outcomes.append(simulate(rig, runner, longer, traced, compare=False))
        return outcomes


def _worst(rig: Rig, figure: Callable[[Rig], float], largest: bool = False) -> Rig:
    """The rig, frozen where its delay margin is least, or its growth is largest."""
    if not rig.ranges:
        return rig
    suspects = suspects_of(rig, "stability" if largest else "delay")
    found = worst_over_box(
        lambda point: figure(rig.frozen(values(point))), rig.ranges, largest, suspects=suspects
    )
    return rig.frozen(values(found[1]))


def _growth(rig: Rig) -> float:
    return float(growth_rates(rig).max())


def _is_stable(rig: Rig) -> bool:
    return settles(_worst(rig, _growth, largest=True))


def _delay_margin(rig: Rig) -> DelayMargin:
    check_loop(*(loop := rig.loop()))
    return exact_delay_margin(*loop)


def _least_delay(rig: Rig) -> float:
    return margin.least if (margin := _delay_margin(rig)).stable else -1.0
