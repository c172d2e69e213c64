"""One design's result, as every kind of report file lists it."""

import json
import re
from dataclasses import dataclass

from zedloop.engine.errors import DesignError, ZedloopError
from zedloop.reports.base import FORMAT
from zedloop.reports.report import Report, result_of
from zedloop.reports.summary import finding_rows

# Control codes, what XML cannot hold, and the marks that reorder text on a screen.
_UNSEEN = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str, lines: bool = False) -> str:
    """Text with its control codes spelt out; line ends and tabs too, unless it has `lines`."""
    return _UNSEEN.sub(lambda c: c[0] if lines and c[0] in "\n\t" else ascii(c[0])[1:-1], text)


@dataclass(frozen=True)
class FindingRow:
    """A requirement or a built-in check, in words."""

    name: str
    limit: str
    value: str
    passed: bool
    message: str  # why it failed
    built_in: bool


@dataclass(frozen=True, eq=False)
class DesignEntry:
    """A design that could not be checked is listed too, or an older pass would stay on show."""

    label: str
    result: Report | ZedloopError

    @property
    def report(self) -> Report | None:
        return self.result if isinstance(self.result, Report) else None

    @property
    def status(self) -> int:
        if isinstance(self.result, Report):
            return 0 if self.result.passed else 1
        return 2 if isinstance(self.result, DesignError) else 3

    @property
    def verdict(self) -> str:
        return ("pass", "FAIL", "ERROR", "ERROR")[self.status]

    @property
    def rows(self) -> list[FindingRow]:
        if (report := self.report) is None:
            return []
        stated, rows = result_of(report).requirements, []
        findings = zip([*stated, *result_of(report).checks], finding_rows(report), strict=True)
        for i, (finding, (name, limit, value, _)) in enumerate(findings):
            told = "could not be measured" if finding.value is None else f"is {value}"
            message = finding.reason or f"{name} {told}, and must be {limit}."
            message = "" if finding.passed else visible(message)
            rows.append(
                FindingRow(visible(name), limit, value, finding.passed, message, i >= len(stated))
            )
        return rows

    @property
    def warnings(self) -> list[str]:
        """The warnings that no failing row has given already."""
        told = {row.message for row in self.rows}
        given = map(visible, self.report["warnings"] if self.report is not None else ())
        return [warning for warning in given if warning not in told]

    def to_json(self) -> str:
        if isinstance(self.result, Report):
            return self.result.to_json()
        return json.dumps({"format": FORMAT, "passed": False, "error": str(self.result)}, indent=2)
