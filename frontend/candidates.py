"""Trying a method on a problem, as `compare` and `auto` both do."""

import math
from dataclasses import dataclass
from typing import Any

from zedloop.analysis import stability
from zedloop.building import build
from zedloop.cosim.simulate import simulate
from zedloop.design.loop import Problem
from zedloop.design.scenarios import read_scenarios
from zedloop.discretizing import chosen_method, discretize
from zedloop.engine.analysis.response import settles
from zedloop.engine.discretize.classical import CLASSICAL
from zedloop.engine.discretize.scheduled.compare import CANDIDATES
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.methods import OPTIONS
from zedloop.pipeline import judged
from zedloop.reports.report import Evidence
from zedloop.targets.runners.host import HostRunner
from zedloop.verify import verdict as judge
from zedloop.verify.verdict import Finding

Candidate = tuple[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Attempt:
    """A full check of one method, or why it was refused."""

    method: str
    options: dict[str, Any]
    evidence: Evidence | None
    refusal: str = ""

    @property
    def misses(self) -> list[Finding]:
        findings = [*self.evidence.checks, *self.evidence.requirements] if self.evidence else []
        return [finding for finding in findings if not finding.passed]

    @property
    def passed(self) -> bool:
        return self.evidence is not None and not self.misses

    def worst(self, figure: str) -> float | None:
        """The largest value of a figure over the scenarios."""
        outcomes = self.evidence.trial.outcomes if self.evidence and self.evidence.trial else []
        return max((v for o in outcomes if (v := getattr(o, figure)) is not None), default=None)

    @property
    def shortfall(self) -> float:
        """The largest factor by which a limit is missed; infinite for a failure without a size."""
        sizes = [(miss.limit or 0.0, miss.value or 0.0) for miss in self.misses]
        return max((max(a / b, b / a) if a and b else math.inf for a, b in sizes), default=1.0)


def candidates(problem: Problem) -> list[Candidate]:
    """Every method that may apply, each with those of the design's options that it takes."""
    own, options = chosen_method(problem)
    if problem.is_discrete:
        raise DesignError(
            "the controller is discrete already, so there are no methods to compare",
            "Give the continuous controller.",
            "controller.discrete",
        )
    if isinstance(problem.controller, LFR):
        pairs = [*CANDIDATES, *([(own, options["degree"])] if "degree" in options else [])]
        return [(name, {"degree": n} if n else {}) for name, n in dict.fromkeys(pairs)]
    names = ["tustin", *(name for name in CLASSICAL if name not in ("tustin", "gbt")), "loewner"]
    names += ["closed-loop"] * (problem.plant is not None) + ["gbt"] * (own == "gbt")
    return [(name, {k: v for k, v in options.items() if k in OPTIONS[name]}) for name in names]


def attempt(problem: Problem, candidate: Candidate) -> Attempt:
    try:
        return Attempt(*candidate, judged(build(problem, discretize(problem, *candidate))))
    except DesignError as error:
        if error.key.startswith(("scenario", "plant")):  # no other method would fare better
            raise
        return Attempt(*candidate, None, error.cause)


def looks_good(problem: Problem, candidate: Candidate) -> bool:
    """Whether margins and tracking are met: most of a check, at a fraction of its cost."""
    try:
        discretized = discretize(problem, *candidate)
        plain = problem.plant is not None and not problem.context.ranges
        if plain and not settles(problem.rig(discretized.model)):
            return False
        built = build(problem, discretized)
        if not plain or any(name in judge.MARGINS for name, _ in judge.required(problem)):
            found = stability(built)
            margins = judge.margin_findings(
                problem, built.rig, found, found.delay.least if found.delay else None
            )
            if found.stable is False or not all(finding.passed for finding in margins):
                return False
        runner, scenarios = HostRunner(built.generated.source), read_scenarios(problem, built.rig)
    except DesignError:
        return False
    outcomes = [simulate(built.rig, runner, scenario, compare=False) for scenario in scenarios]
    return all(finding.passed for finding in judge.tracking_findings(problem, outcomes))
