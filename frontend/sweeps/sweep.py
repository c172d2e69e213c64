"""The nominal controller's C, against plants and timing that are not nominal."""

import heapq
import itertools
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from zedloop import pipeline
from zedloop.design.design import Design, Location, opened
from zedloop.design.loop import Problem
from zedloop.design.sweep import has_spreads, read_plan
from zedloop.engine.errors import DesignError
from zedloop.engine.progress import Progress, quiet
from zedloop.formats.output import write_files
from zedloop.reports.pictures import picture_kind
from zedloop.reports.report import FORMAT, Result, finding_table
from zedloop.sweeps.job import Job, Verdict, usage
from zedloop.verify import verdict as judge
from zedloop.verify.sweep import cluster
from zedloop.verify.sweep.plan import CONFIDENCE, Plan, rate_interval
from zedloop.verify.sweep.workers import cores, on_cores

# Every case is counted, but only the first are listed, so that memory does not grow.
MOST_LISTED = 1000
# A batch is small enough that the work ends evenly, and large enough to be worth sending.
BATCHES, LARGEST_BATCH = 64, 32
# Samples of each run that a picture shows.
MOST_DRAWN = 20_000


class Sweep(Result):
    """What `sweep` found. Printing it gives the terminal's tables."""

    def __str__(self) -> str:
        from zedloop.reports.sweep import show_sweep
        from zedloop.reports.terminal import as_text

        return as_text(show_sweep, self)

    __repr__ = __str__


def sweep(
    design: Design | Location,
    *,
    case: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    plot: Location | None = None,
    force: bool = False,
    progress: Progress = quiet,
) -> Sweep:
    """Judge the nominal case, the corners and the random cases of [sweep]; or only that `case`.

    They run on `jobs` cores, by default all, or on the Dask cluster at the address `scheduler`.
    `plot` names a picture of the cases and of the worst one's response.
    """
    with opened(design) as problem, ExitStack() as stack:
        judge.check_requirements(problem)
        plan = read_plan(problem)
        _check_options(plan, case, jobs, scheduler)
        if plot is not None:
            kind = picture_kind(Path(plot))
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        job = Job(pipeline.prepare(problem, progress)[0], plan)
        numbers = range(plan.total) if case is None else range(case, case + 1)
        # The first case compiles the C here, where the workers then find it.
        tally, rest = _Tally(job(numbers[:1])[0]), _batches(numbers[1:])
        results = (
            on_cores(job, rest, jobs or cores())
            if client is None
            else cluster.on_cluster(job, rest, client)
        )
        for verdicts in stack.enter_context(closing(results)):
            for verdict in verdicts:
                tally.add(verdict)
            progress("Sweeping", tally.counts.total() / len(numbers))
        result = Sweep(_contents(job, tally, _replay(design, tally.worst.case.number)))
        if plot is not None:
            from zedloop.reports.sweep_picture import picture

            runs = {n: job.traced(n, MOST_DRAWN) for n in (0, tally.worst.case.number)}
            write_files({Path(plot): picture(result, runs, kind)}, force)
    return result


def _check_options(plan: Plan, case: object, jobs: object, scheduler: str | None) -> None:
    if case is not None and not (isinstance(case, int) and 0 <= case < plan.total):
        remedy = f"Give a number from 0 to {plan.total - 1}."
        raise DesignError(f"there is no case {case!r}", remedy, "--case")
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise DesignError(f"{jobs!r} is no count of cores", "Give 1 or more.", "--jobs")
    if jobs is not None and scheduler is not None:
        raise DesignError("a cluster has its own workers", "Leave it out.", "--jobs")


def _batches(numbers: range) -> Iterator[range]:
    size = min(len(numbers) // BATCHES + 1, LARGEST_BATCH)
    return (numbers[at : at + size] for at in range(0, len(numbers), size))


def _replay(design: Design | Location, number: int) -> str:
    if isinstance(design, Design):
        return f"zedloop.sweep(design, case={number})"
    return shlex.join(["zedloop", "sweep", str(design), "--case", str(number)])


class _Tally:
    """What is kept of the verdicts, which does not depend on the order in which they come."""

    def __init__(self, first: Verdict) -> None:
        self.worst = first
        self.counts = Counter[tuple[str, bool]]()
        self.listed: list[Verdict] = []
        self.failed: list[int] = []  # a heap of the lowest numbers, negated
        self.failures = Counter[str]()
        self.tightest: dict[str, tuple[tuple[float, ...], judge.Finding, int]] = {}
        self.last_listed = first.case.number + MOST_LISTED - 1
        self.add(first)

    def add(self, verdict: Verdict) -> None:
        number, passed = verdict.case.number, verdict.passed
        self.counts[verdict.case.kind, passed] += 1
        self.worst = max(self.worst, verdict, key=lambda v: (v.severity, -v.case.number))
        self.listed += [verdict] * (number <= self.last_listed)
        if not passed:
            full = len(self.failed) == MOST_LISTED
            (heapq.heappushpop if full else heapq.heappush)(self.failed, -number)
        for each in verdict.findings:
            self.failures[each.name] += not each.passed
            rank = (not each.passed, usage(each.name, each.limit, each.value), -number)
            if each.name not in self.tightest or rank > self.tightest[each.name][0]:
                self.tightest[each.name] = (rank, each, number)


def _row(verdict: Verdict) -> dict[str, Any]:
    return {
        "case": verdict.case.number,
        "kind": verdict.case.kind,
        "values": verdict.case.values,
        "passed": verdict.passed,
        "stable": verdict.findings[0].passed,
        "requirements": [finding_table(finding) for finding in verdict.findings],
        "scenarios": verdict.scenarios,
    }


def _contents(job: Job, tally: _Tally, replay: str) -> dict[str, Any]:
    problem = job.built.problem
    counts = {
        kind: {"passed": tally.counts[kind, True], "failed": tally.counts[kind, False]}
        for kind in ("nominal", "corner", "random")
    }
    passed, drawn, rate = counts["random"]["passed"], sum(counts["random"].values()), None
    # A case that was picked to be replayed is no random sample.
    if drawn and tally.counts.total() > 1:
        low, high = rate_interval(passed, drawn)
        rate = {"value": passed / drawn, "low": low, "high": high, "confidence": CONFIDENCE}
    reasons = (finding.reason for _, finding, _ in tally.tightest.values())
    return {
        "format": FORMAT,
        "name": problem.spec.name,
        "passed": not tally.failed,
        "seed": job.plan.seed,
        "spreads": {name: asdict(spread) for name, spread in job.plan.spreads.items()},
        "counts": counts,
        "pass_rate": rate,
        "requirements": [
            {**finding_table(finding), "case": number, "failures": tally.failures[name]}
            for name, (_, finding, number) in tally.tightest.items()
        ],
        "worst": {**_row(tally.worst), "replay": replay},
        "failed": sorted(-number for number in tally.failed),
        "cases": [_row(each) for each in sorted(tally.listed, key=lambda v: v.case.number)],
        "warnings": list(itertools.chain(filter(None, reasons), _warnings(problem))),
    }


def _warnings(problem: Problem) -> Iterator[str]:
    if not has_spreads(problem):
        yield "The design names nothing to vary, so these spreads are guesses. Add [sweep]."
    yield from problem.plant.warnings if problem.plant else ()
    if costs := [name for name in judge.COSTS if getattr(problem.spec.require, name) is not None]:
        yield f"Not judged here, as no case changes them: {', '.join(costs)}. Run `zedloop check`."
    if problem.context.ranges:
        yield "Stability and margins are those of frozen parameters."
