"""What the reports of all verbs share: they are mappings, and can be printed or saved as JSON."""

import json
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from rich.console import Console

from zedloop.engine.blocks import MethodChoice
from zedloop.reports.terminal import as_text, console
from zedloop.verify.requirements import Finding

FORMAT = 1


class BaseReport(Mapping[str, Any]):
    """The keys of the JSON form. An unbounded metric is `math.inf` here, and "inf" there."""

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = {"format": FORMAT, **data}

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
        """What --json prints."""
        return json.dumps(_plain(self._data), indent=2, allow_nan=False)

    @abstractmethod
    def _show(self, out: Console) -> None:
        """Print the terminal's tables."""

    def __str__(self) -> str:
        return as_text(self._show)

    __repr__ = __str__


def show(report: BaseReport) -> None:
    """Print a report to the terminal."""
    report._show(console())


def _plain(value: Any) -> Any:
    """A value as JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, complex):
        return [_plain(value.real), _plain(value.imag)]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def finding_table(finding: Finding) -> dict[str, Any]:
    return {name: getattr(finding, name) for name in ("name", "limit", "value", "passed")}


def method_table(method: MethodChoice) -> dict[str, Any]:
    return {"method": method.name, "options": dict(method.options)}
