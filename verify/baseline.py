"""Holding margins and costs to those of a saved report."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zedloop.design.document import suggest
from zedloop.engine.errors import DesignError, about
from zedloop.formats import quantities
from zedloop.formats.text import read_text
from zedloop.reports.figures import figure
from zedloop.reports.report import FORMAT
from zedloop.verify.verdict import COSTS, MARGINS, Finding

FIGURES = (*MARGINS, *COSTS, "operations")
# A simulated margin is found to within a percent, and must not fail by that alone.
DEFAULT_ALLOWANCE = "2%"
# Another machine's last digits are no change, even where none is allowed.
LAST_DIGITS = 1e-6


@dataclass(frozen=True)
class Allowance:
    share: float = 0.0
    amount: float = 0.0


@dataclass(frozen=True)
class Baseline:
    figures: dict[str, float]
    allowances: dict[str, Allowance]

    def findings(self, report: Mapping[str, Any]) -> Iterator[Finding]:
        now = _figures(report)
        for name, before in self.figures.items():
            if name == "operations" and name not in now:  # only the generator counts them
                continue
            sign, allowed = -1 if name in MARGINS else 1, self.allowances[name]
            limit = before
            if math.isfinite(before):
                limit = max(before + sign * (allowed.share * before + allowed.amount), 0.0)
            value = now.get(name)
            passed = value is not None and sign * value <= sign * limit * (1 + sign * LAST_DIGITS)
            told = "could not be measured" if value is None else f"is {figure(name, value)}"
            reason = f"{name} was {figure(name, before)} in the baseline, and now {told}."
            yield Finding(f"baseline.{name}", limit, value, passed, reason * (not passed))


def read_baseline(path: Path, name: str, target: str, allowance: str | Sequence[str]) -> Baseline:
    """The figures of the design `name`, from what `check --json` printed for one or several."""
    with about("--allowance"):
        allowances = _allowances([allowance] if isinstance(allowance, str) else allowance)
    remedy = "Save one with `zedloop check DESIGN --json > FILE`."
    with about("--baseline", str(path)):
        text = read_text(path)
        try:
            saved = json.loads(text)
            reports = saved if isinstance(saved, list) else [saved]
            if (newest := max(each["format"] for each in reports)) > FORMAT:
                raise DesignError(f"it has format {newest}, not {FORMAT}", "Upgrade zedloop.")
            own = [each for each in reports if each.get("name", name) == name and "target" in each]
            chips = [each["target"]["name"] for each in own]
            found = [_figures(each) for each in own if each["target"]["name"] == target]
        except DesignError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise DesignError("this is no report of zedloop's", remedy) from None
        if len(found) != 1:
            elsewhere = f", only on {', '.join(map(str, chips))}" * bool(chips and not found)
            count = "more than one" if found else "no"
            raise DesignError(f"it has {count} report of {name} on {target}{elsewhere}", remedy)
        if not found[0]:
            raise DesignError("it has no margin and no cost", "Add a plant, or a chip as target.")
    return Baseline(found[0], allowances)


def _figures(report: Mapping[str, Any]) -> dict[str, float]:
    delay, code = report["delay_margin"], report.get("code", {})
    delays = [delay["simulated"], *(delay.get("per_input") or ()), delay["exact"]]
    if "source" in code and delay["simulated"] is None and report["passed"] is False:
        delays = []  # the others are the design's, and say nothing of code that broke
    found = {
        "delay_margin": min((float(each) for each in delays if each is not None), default=None),
        **report.get("margins", {}),
        **report["target"],
        "operations": code.get("operations"),
    }
    known = {name: found[name] for name in FIGURES if found.get(name) is not None}
    return {name: x if isinstance(x, int) else float(x) for name, x in known.items()}


def _allowances(given: Sequence[str]) -> dict[str, Allowance]:
    texts = {"": DEFAULT_ALLOWANCE}
    for each in given:
        name, _, text = (part.strip() for part in str(each).rpartition("="))
        if name and name not in FIGURES:
            raise DesignError(f"there is no figure {name!r}", suggest(name, [*FIGURES], "figures"))
        if not name and not text.endswith("%"):
            raise DesignError(f"{text!r} is no percentage", "Write 5%, or flash=64 for one figure.")
        texts[name] = text
    return {name: _allowance(name, texts.get(name, texts[""])) for name in FIGURES}


def _allowance(name: str, text: str) -> Allowance:
    relative = text.endswith("%")
    try:
        timed = name == "delay_margin" and not relative
        value = quantities.seconds(text) if timed else float(text.removesuffix("%"))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise DesignError(f"{text!r} is no allowance", "Write 5%, flash=64 or delay_margin=2ms.")
    return Allowance(share=value / 100) if relative else Allowance(amount=value)
