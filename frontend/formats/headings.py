"""What a column's heading says of its quantity and its unit."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from zedloop.engine.errors import DesignError
from zedloop.formats.text import shown


class Unit(NamedTuple):
    quantity: str
    size: float  # in rad/s, radians or seconds
    spellings: str  # a pattern, in lower case


UNITS = {
    "Hz": Unit("frequency", 2 * math.pi, "hz|hertz"),
    "kHz": Unit("frequency", 2e3 * math.pi, "khz"),
    "MHz": Unit("frequency", 2e6 * math.pi, "mhz"),
    "rad/s": Unit("frequency", 1.0, "rad(ian)?s?(/| per | )s(ec(ond)?)?|radps"),
    "dB": Unit("magnitude", 1.0, "db|decibels?"),
    "abs": Unit("magnitude", 1.0, "abs(olute)?|lin(ear)?|ratio|v/v"),
    "deg": Unit("phase", math.pi / 180, "deg(ree)?s?|°|º|grad"),
    "rad": Unit("phase", 1.0, "rad(ian)?s?"),
    "real": Unit("real", 1.0, "re(al)?"),
    "imag": Unit("imag", 1.0, "im(ag(inary)?)?"),
    "s": Unit("time", 1.0, "s|sec(ond)?s?"),
    "ms": Unit("time", 1e-3, "ms(ec)?|millis(econds?)?"),
    "us": Unit("time", 1e-6, "[uµμ]s(ec)?|micros(econds?)?"),
    "ns": Unit("time", 1e-9, "ns(ec)?|nanoseconds?"),
    "min": Unit("time", 60.0, "min(ute)?s?"),
    "h": Unit("time", 3600.0, "h|hours?"),
}
_NAMES = {
    "frequency": r"fr[eé][qc]\w*|^[fw]$|omega|ω",
    "phase": r"pha\w*|ph|phi|φ|angle|arg",
    "magnitude": r"mag\w*|gain|amp\w*|betrag|modul\w*",
}
_PER_SECOND = r"(?i)(?<![a-z])rad(ian)?s?[ _]*(/|per|_)[ _]*s(ec(ond)?)?(?![a-z])"
_TIME = r"t|time|elapsed( time)?|timestamp|zeit|temps|tiempo|tempo"
# These columns hold the response negated, or with 180 degrees added, so they are never picked.
_OTHER_SENSE = r"atten\w*|loss|lag|margin"


@dataclass(frozen=True)
class Heading:
    quantity: str | None = None
    unit: str | None = None


def unit_named(text: str) -> str | None:
    plain = text.strip().casefold()
    # mHz and MHz differ by 1e9, so only the right spelling will do.
    if plain == "mhz":
        return "MHz" if text.strip().startswith("M") else None
    return next((u for u in UNITS if re.fullmatch(UNITS[u].spellings, plain)), None)


def units_of(*quantities: str) -> list[str]:
    return [name for name, unit in UNITS.items() if unit.quantity in quantities]


def given_units(units: Sequence[str], *quantities: str) -> dict[str, str]:
    """The units that the user gave, by their quantities, which must be among these."""
    allowed, found = units_of(*quantities), {}
    for text in units:
        if (unit := unit_named(text) or "") not in allowed:
            remedy = f"In units, use {', '.join(allowed)}."
            raise DesignError(f"{shown(text)} is no unit here", remedy)
        found[UNITS[unit].quantity] = unit
    if len(found) < len(units):
        raise DesignError("two of the units are of one quantity", "In units, give one for each.")
    return found


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"([kKmMG]?Hz|dB(?![A-Zµμ])|Deg|Rad)(?![a-z])", r" \1", heading[:200])
    spaced = re.sub(_PER_SECOND, " radps ", spaced)
    return re.findall(r"(?i)v/v|°|º|[^\W\d_º]+", spaced)


def response_heading(heading: str) -> Heading:
    words = _words(heading)

    def says(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word.casefold()) for word in words)

    if says(_OTHER_SENSE):
        return Heading()
    units = {unit for word in words if (unit := unit_named(word))} - set(units_of("time"))
    named = [quantity for quantity, pattern in _NAMES.items() if says(pattern)]
    if named == ["frequency"] and re.search(r"(?i)log|\d *[*x×^]|[*x×] *\d|1e|10", heading):
        return Heading()  # scaled in a way that no unit here describes
    if "dB" in units:
        units.discard("abs")  # as in "abs(G) (dB)"
    if len(units) == 1:
        quantity = UNITS[unit := units.pop()].quantity
        # "Gain: Real" is a real part, but "Frequency (rad)" is no phase.
        if quantity in named or not named or quantity in ("real", "imag"):
            return Heading(quantity, unit)
    return Heading(named[0] if len(named) == 1 else None)


def time_heading(heading: str) -> Heading:
    """A heading of "time" alone is in seconds. If it names an unknown unit, its unit is None."""
    text = " ".join(heading[:200].casefold().replace("_", " ").split())
    if found := re.fullmatch(
        rf"({_TIME})(?:\b| ?(?=[mun]?s$))(?: in\b)?[ /(\[,]*(.*?)[)\] ]*", text
    ):
        bare = "s" if found[1] != "timestamp" else None
        return Heading("time", unit_named(found[3]) if found[3] else bare)
    bracketed = re.search(r"[(\[]([^(\[]*)[)\]]$", text)
    unit = unit_named(bracketed[1] if bracketed else text if len(text) > 3 else "")
    return Heading("time", unit) if unit in units_of("time") else Heading()
