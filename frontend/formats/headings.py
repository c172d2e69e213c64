"""What a column's heading says of its quantity and its unit."""

import math
import re
from dataclasses import dataclass

from zedloop.engine.errors import DesignError
from zedloop.formats.text import shown

# For each unit: its quantity, and its size in rad/s, radians or seconds.
UNITS = {
    "Hz": ("frequency", 2 * math.pi),
    "kHz": ("frequency", 2e3 * math.pi),
    "MHz": ("frequency", 2e6 * math.pi),
    "rad/s": ("frequency", 1.0),
    "dB": ("magnitude", 1.0),
    "abs": ("magnitude", 1.0),
    "deg": ("phase", math.pi / 180),
    "rad": ("phase", 1.0),
    "real": ("real", 1.0),
    "imag": ("imag", 1.0),
    "s": ("time", 1.0),
    "ms": ("time", 1e-3),
    "us": ("time", 1e-6),
    "ns": ("time", 1e-9),
    "min": ("time", 60.0),
    "h": ("time", 3600.0),
}
_SPELLINGS = {
    "Hz": "hz|hertz",
    "rad/s": "rad(ian)?s?(/| per | )s(ec(ond)?)?|radps",
    "dB": "db|decibels?",
    "abs": "abs(olute)?|lin(ear)?|ratio|v/v",
    "deg": "deg(ree)?s?|°|º|grad",
    "rad": "rad(ian)?s?",
    "real": "re(al)?",
    "imag": "im(ag(inary)?)?",
    "s": "s|sec(ond)?s?",
    "ms": "ms(ec)?|millis(econds?)?",
    "us": "[uµμ]s(ec)?|micros(econds?)?",
    "ns": "ns(ec)?|nanoseconds?",
    "min": "min(ute)?s?",
    "h": "h|hours?",
}
_NAMES = {
    "frequency": r"fr[eé][qc]\w*|^[fw]$|omega|ω",
    "phase": r"pha\w*|ph|phi|φ|angle|arg",
    "magnitude": r"mag\w*|gain|amp\w*|betrag|modul\w*",
}
_PER_SECOND = r"(?i)(?<![a-z])rad(ian)?s?[ _]*(/|per|_)[ _]*s(ec(ond)?)?(?![a-z])"
_TIME = r"t|time|elapsed( time)?|timestamp|zeit|temps|tiempo|tempo"
# These are the response with its sign turned, or with 180 degrees added.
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
    return next((u for u in UNITS if re.fullmatch(_SPELLINGS.get(u, u.lower()), plain)), None)


def given_units(units: list[str] | None, *quantities: str) -> list[str]:
    """The design's `units`, each of one of these quantities."""
    allowed = [unit for unit, (quantity, _) in UNITS.items() if quantity in quantities]
    for text in units or ():
        if unit_named(text) not in allowed:
            raise DesignError(
                f"{shown(text)} is no unit here", f"In units, use {', '.join(allowed)}."
            )
    found = [unit_named(text) or "" for text in units or ()]
    if len({UNITS[unit][0] for unit in found}) < len(found):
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
    units = {unit for word in words if (unit := unit_named(word)) and UNITS[unit][0] != "time"}
    named = [quantity for quantity, pattern in _NAMES.items() if says(pattern)]
    if named == ["frequency"] and re.search(r"(?i)log|\d *[*x×^]|[*x×] *\d|1e|10", heading):
        return Heading()  # scaled in a way that no unit here describes
    if "dB" in units:
        units.discard("abs")  # as in "abs(G) (dB)"
    if len(units) == 1:
        quantity = UNITS[unit := units.pop()][0]
        # "Gain: Real" is a real part, but "Frequency (rad)" is no phase.
        if quantity in named or not named or quantity in ("real", "imag"):
            return Heading(quantity, unit)
    return Heading(named[0] if len(named) == 1 else None)


def time_heading(heading: str) -> Heading:
    """A bare "time" is in seconds, as every bare time is. One with an unknown unit has none."""
    text = " ".join(heading[:200].casefold().replace("_", " ").split())
    if found := re.fullmatch(
        rf"({_TIME})(?:\b| ?(?=[mun]?s$))(?: in\b)?[ /(\[,]*(.*?)[)\] ]*", text
    ):
        bare = "s" if found[1] != "timestamp" else None
        return Heading("time", unit_named(found[3]) if found[3] else bare)
    bracketed = re.search(r"[(\[]([^(\[]*)[)\]]$", text)
    unit = unit_named(bracketed[1] if bracketed else text if len(text) > 3 else "")
    return Heading("time", unit) if unit and UNITS[unit][0] == "time" else Heading()
