"""`check` and `generate --check`: the pipeline, and what a firmware repository adds to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from zedloop import pipeline
from zedloop.building import Built, read_chip
from zedloop.cosim.run import Outcome
from zedloop.cosim.simulate import glances_needed
from zedloop.delivery import delivered
from zedloop.design.design import Design, Location, opened
from zedloop.design.loop import Problem
from zedloop.design.scenarios import read_scenarios
from zedloop.engine.errors import DesignError
from zedloop.engine.progress import Progress, quiet
from zedloop.formats.output import write_files
from zedloop.formats.quantities import duration_text
from zedloop.reports.report import Evidence, Report
from zedloop.trial import Port
from zedloop.verify import verdict as judge
from zedloop.verify.baseline import Baseline, read_baseline

# Numbers that the traces of one design may hold: 100 MB. A longer run is traced from its start.
MOST_TRACED = 12_500_000


@dataclass(frozen=True)
class Job:
    """What is asked of `check`, for one design or for each of several."""

    output: Location | None = None
    source: Location | None = None
    baseline: Location | None = None
    allowance: str | Sequence[str] = ()
    port: Port | None = None
    traced: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        if self.allowance and self.baseline is None:
            raise DesignError("there is no baseline to allow for", "Add --baseline.", "--allowance")
        if self.output is not None and self.source is not None:
            raise DesignError(
                "it would write code other than what is judged", "Drop -o or --source.", "--output"
            )

    def run(self, design: Design | Location, progress: Progress = quiet) -> Report:
        with opened(design) as problem:
            judge.check_requirements(problem)
            saved = self._saved(problem)
            evidence = self._evidence(problem, progress)
            report = self._report(evidence)
            if saved is not None:
                checks = [*evidence.checks, *saved.findings(report)]
                report = self._report(replace(evidence, checks=checks))
            if self.output is not None:
                files = delivered(evidence.built, Path(self.output))
                report.files = write_files(files, self.force)
        return report

    def _saved(self, problem: Problem) -> Baseline | None:
        if self.baseline is None:
            return None
        chip = read_chip(problem.spec.code.target, problem.context.folder)
        return read_baseline(Path(self.baseline), problem.spec.name, chip.name, self.allowance)

    def _evidence(self, problem: Problem, progress: Progress) -> Evidence:
        if self.source is None:
            built, choice = pipeline.prepare(problem, progress)
            evidence = pipeline.judged(built, port=self.port, traced=self._traced_samples(built))
        else:
            from zedloop.ci import own_code

            built, choice = own_code.prepare(problem, progress)
            samples = self._traced_samples(built)
            evidence = own_code.check(built, Path(self.source), self.port, samples)
        return replace(evidence, choice=choice)

    def _report(self, evidence: Evidence) -> Report:
        report = Report(evidence)
        if self.source is not None:
            from zedloop.ci import own_code

            own_code.label(report, Path(self.source))
        outcomes = evidence.trial.outcomes if evidence.trial and self.traced else []
        report["warnings"].extend(filter(None, (cut_short(evidence, each) for each in outcomes)))
        return report

    def _traced_samples(self, built: Built) -> int:
        if not self.traced:
            return 0
        rig, io = built.rig, built.rig.interface
        outputs = rig.wiring.measurement.shape[1]
        others = io.inputs + io.outputs + len(rig.ranges) + outputs
        scenarios = read_scenarios(built.problem, rig)
        return MOST_TRACED // sum(others + 4 * outputs * glances_needed(rig, s) for s in scenarios)


def cut_short(evidence: Evidence, outcome: Outcome) -> str:
    """The warning for traces that end before their run does, or nothing."""
    kept = len(outcome.traces.sample_times) if outcome.traces else 0
    seconds = kept * evidence.built.rig.sample_time
    if outcome.diverged or seconds >= outcome.duration * (1 - 1e-6):
        return ""
    return (
        f"Only the first {duration_text(seconds)} of {outcome.name!r} are traced. Its figures "
        f"cover all {duration_text(outcome.duration)}."
    )


def with_freshness(report: Report, deliver: Callable[[Built], dict[Path, str]]) -> Report:
    """The report of `generate`, with a verdict on the files that it would have written."""
    from zedloop.verify.staleness import stale_diff

    evidence = report._evidence
    diff = stale_diff(evidence.built, deliver)
    reason = "The files are not what the design gives. Generate them again, without --check."
    finding = judge.Finding("up_to_date", None, None, not diff, reason * bool(diff))
    report = Report(replace(evidence, checks=[*evidence.checks, finding]))
    report._data |= {"passed": report.passed is not False, "diff": diff}
    return report
