"""Running a sweep's cases in batches, and what is kept of their results."""

import heapq
from collections import Counter
from contextlib import closing
from typing import Any, NamedTuple

from zedloop.engine.progress import Progress
from zedloop.verify.requirements import Finding, usage
from zedloop.verify.sweep.cluster import on_cluster
from zedloop.verify.sweep.job import CaseSummary, SweepJob
from zedloop.verify.sweep.workers import on_cores

# Every case is counted, but only this many are listed, so that memory does not grow.
MOST_LISTED = 1000
# The cases go out in about this many batches, so that the workers finish together.
BATCHES, LARGEST_BATCH = 64, 32


class Tightest(NamedTuple):
    """The case in which a finding came nearest to its limit, or went furthest past it."""

    rank: tuple[float, ...]
    finding: Finding
    case: int


class Tally:
    """The sum of the cases so far, which does not depend on the order in which they come."""

    def __init__(self, first: CaseSummary) -> None:
        self.worst = first
        self.counts = Counter[tuple[str, bool]]()  # by the kind of case, and whether it passed
        self.listed: list[CaseSummary] = []
        self.failures = Counter[str]()  # by finding
        self.tightest: dict[str, Tightest] = {}
        self._failed: list[int] = []  # a heap of the lowest numbers, negated
        self._last_listed = first.case.number + MOST_LISTED - 1
        self.add(first)

    @property
    def failed(self) -> list[int]:
        """The numbers of the first cases that failed."""
        return sorted(-number for number in self._failed)

    def add(self, summary: CaseSummary) -> None:
        number, passed = summary.case.number, summary.passed
        self.counts[summary.case.kind, passed] += 1
        self.worst = max(self.worst, summary, key=lambda each: (each.severity, -each.case.number))
        if number <= self._last_listed:
            self.listed.append(summary)
        if not passed:
            full = len(self._failed) == MOST_LISTED
            (heapq.heappushpop if full else heapq.heappush)(self._failed, -number)
        for each in summary.findings:
            self.failures[each.name] += not each.passed
            rank = (not each.passed, usage(each.name, each.limit, each.value), -number)
            if each.name not in self.tightest or rank > self.tightest[each.name].rank:
                self.tightest[each.name] = Tightest(rank, each, number)


def run_cases(job: SweepJob, numbers: range, jobs: int, client: Any, progress: Progress) -> Tally:
    """Judge these cases on `jobs` cores or, if there is a Dask `client`, on its cluster."""
    # The first case compiles the C here, where the workers then find it.
    tally, rest = Tally(job(numbers[:1])[0]), numbers[1:]
    size = min(len(rest) // BATCHES + 1, LARGEST_BATCH)
    batches = (rest[at : at + size] for at in range(0, len(rest), size))
    results = on_cores(job, batches, jobs) if client is None else on_cluster(job, batches, client)
    with closing(results):
        for summaries in results:
            for summary in summaries:
                tally.add(summary)
            progress("Sweeping", tally.counts.total() / len(numbers))
    return tally
