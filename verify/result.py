"""All that one pass through the pipeline measured and found."""

from collections.abc import Sequence
from dataclasses import dataclass

from zedloop.codegen.implementation import Implementation
from zedloop.cosim.metrics import Outcome
from zedloop.engine.analysis.advice import Advice
from zedloop.engine.analysis.stability import Stability
from zedloop.engine.blocks import MethodChoice
from zedloop.engine.loop import Loop
from zedloop.verify.measurements import Measurements
from zedloop.verify.problem import Problem
from zedloop.verify.requirements import Finding


@dataclass(frozen=True)
class Candidate:
    """A method that `auto` tried."""

    method: MethodChoice
    operations: int
    passed: bool


@dataclass(frozen=True)
class AutoChoice:
    """The method that `auto` chose, and why."""

    method: MethodChoice
    reason: str
    candidates: Sequence[Candidate]


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Metrics that explain a design. No verdict rests on them.

    For a scheduled controller, all but the first hold at the point of the least delay margin.
    """

    analog_delay_margin: float | None
    hsdma_delay_margin: float | None
    advice: Advice
    warnings: tuple[str, ...]
    error: float | None = None  # of the discretisation, in percent
    error_floor: float | None = None  # the least error that any method could reach
    stability_index: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """Each stage after code generation fills in its own fields. A report is this, serialised."""

    problem: Problem
    loop: Loop  # discretised, with the design's own coefficients and limits
    implemented: Loop  # the same around what the code should compute; this is analysed and run
    code: Implementation
    stability: Stability
    diagnostics: Diagnostics | None  # None in a quick pass
    choice: AutoChoice | None = None
    measured: Measurements | None = None  # None if the code was not run, or did not survive
    crash: str = ""  # how the user's code crashed or hung
    diff: str | None = None  # from the files that were found to those of the design, if asked for
    requirements: Sequence[Finding] = ()
    checks: Sequence[Finding] = ()

    @property
    def outcomes(self) -> Sequence[Outcome]:
        return self.measured.outcomes if self.measured else ()

    @property
    def misses(self) -> list[Finding]:
        return [each for each in (*self.checks, *self.requirements) if not each.passed]

    @property
    def passed(self) -> bool | None:
        """None if nothing failed, but neither the code nor its files were judged."""
        if self.misses:
            return False
        return None if self.measured is None and self.diff is None else True

    @property
    def stable(self) -> bool | None:
        """Whether the loop is stable, both as designed and with this code."""
        return False if any(m.name == "stable" for m in self.misses) else self.stability.stable
