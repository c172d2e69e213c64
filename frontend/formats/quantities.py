"""Numbers with units."""

import math
import numbers
import re
from collections.abc import Mapping
from decimal import Decimal, DecimalException

from zedloop.engine.errors import DesignError
from zedloop.formats.text import shown

_TIMES = {"s": "1", "sec": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9", "min": "60", "h": "3600"}
_RATES = {"hz": "1", "khz": "1e3", "mhz": "1e6"}
_QUANTITY = re.compile(r"([-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,3})?)\s*+(.*)")


def number(value: object, finite: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise DesignError(f"{shown(value)} is no number", "Give a number, without quotes.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if math.isnan(result) or (finite and math.isinf(result)):
        raise DesignError(
            f"the value is {'NaN' if math.isnan(result) else 'infinite'}", "Give a finite number."
        )
    return result


def _split(value: object, units: Mapping[str, object], example: str) -> tuple[Decimal, str]:
    """The number and its unit in lower case, which is empty for a bare number."""
    if not isinstance(value, str):
        return Decimal(number(value)), ""
    found = _QUANTITY.fullmatch(value.strip().replace("−", "-"))
    unit = found[2].replace("µ", "u").replace("μ", "u") if found else "?"
    if unit in ("mHz", "mhz"):
        raise DesignError(f"{shown(value)} may be millihertz or megahertz", "Give it in Hz or MHz.")
    if not found or (unit and unit.lower() not in units):
        raise DesignError(f"{shown(value)} is not understood", f"Write it as {example}.")
    return Decimal(found[1]), unit.lower()


def seconds(value: object, rates: bool = False) -> float:
    """A time, 0 or more. With `rates`, "50 Hz" is its period. Decimal keeps 20 ms equal to 0.02."""
    units = _TIMES | _RATES if rates else _TIMES
    example = 'seconds, or with a unit: "20 ms", "50 us"' + (', "50 Hz"' if rates else "")
    size, unit = _split(value, units, example)
    try:
        size *= Decimal(units.get(unit, "1"))
        time = number(float(1 / size if unit in _RATES else size))
    except DecimalException:
        time = -1.0
    if time < 0:
        raise DesignError(f"{shown(value)} is no time from 0 up", f"Write it as {example}.")
    return time


def radians_per_second(value: object) -> float:
    size, unit = _split(value, {**_RATES, "rad/s": ""}, 'rad/s, or with a unit: "50 Hz"')
    return number(float(size) * (2 * math.pi * float(_RATES[unit]) if unit in _RATES else 1))


def ratio(value: object) -> float:
    size, unit = _split(value, {"db": ""}, 'a factor, or in decibels: "6 dB"')
    return number(float(10 ** (min(size, Decimal(9999)) / 20) if unit else size))


def with_unit(value: object, *units: str) -> float:
    """A number that may carry its one unit, such as "35 %"."""
    return number(float(_split(value, dict.fromkeys(units), f'a number, or as "30 {units[0]}"')[0]))
