"""Measurements in a table: a frequency response, or a signal against time."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency_model import FrequencyModel, from_data
from zedloop.formats import limits
from zedloop.formats.headings import (
    UNITS,
    Heading,
    given_units,
    response_heading,
    time_heading,
    units_of,
)
from zedloop.formats.table import DataTable, read_table

_POLAR, _CARTESIAN = ("frequency", "magnitude", "phase"), ("frequency", "real", "imag")
_EXAMPLE = 'units = ["Hz", "dB", "deg"]'
# LTspice writes a point as: 1.0e+03<tab>(-3.0e+00dB,-4.5e+01°)
_SPICE = re.compile(r"^([-+.\de]+)\t\(([-+.\de]+)dB,([-+.\de]+)[^\d\s)]{0,2}\)$", re.MULTILINE)


def measured(omega: AnyArray, response: AnyArray) -> FrequencyModel:
    limits.FREQUENCIES.check(len(omega))
    return from_data(omega, response)


# Cached, because a sweep reads the plant again for each case.
@lru_cache(maxsize=4)
def read_response(
    text: str, columns: tuple[str | int, ...], units: tuple[str, ...], decimal: str | None
) -> FrequencyModel:
    """The user's `columns`, `units` and `decimal` mark settle what the text leaves open."""
    if text.startswith("Freq.\t") and _SPICE.search(text):
        text = "Hz\tdB\tdeg\n" + _SPICE.sub(r"\1\t\2\t\3", text.partition("\n")[2])
    table, given = read_table(text), given_units(units, *_POLAR, *_CARTESIAN)
    chosen = _response_columns(table, columns, given)
    frequency_unit, first_unit, second_unit = chosen.values()
    frequency, first, second = table.columns(list(chosen), decimal)
    with np.errstate(all="ignore"):  # what overflows is refused as infinite
        omega = frequency * UNITS[frequency_unit].size
        if first_unit == "real":
            return measured(omega, first + 1j * second)
        if first_unit == "abs" and (first < 0).any():
            raise DesignError(
                f"line {table.rows[int(np.argmax(first < 0))].line} has a negative magnitude",
                "If the column is in decibels, say dB in its heading or in units.",
            )
        size = first if first_unit == "abs" else 10 ** (first / 20)
        return measured(omega, size * np.exp(1j * second * UNITS[second_unit].size))


def _response_columns(
    table: DataTable, columns: Sequence[str | int], given: dict[str, str]
) -> dict[int, str]:
    """Three columns with their units, in the order of _POLAR or of _CARTESIAN."""
    chosen = list(dict.fromkeys(map(table.find, columns)) or table.numeric)
    found = {column: response_heading(table.header[column]) for column in chosen}
    if len(chosen) == len(given) == 3:
        # Where the headings do not tell the columns apart, the order of the units does.
        told = {heading.quantity for heading in found.values()}
        left = [quantity for quantity in given if quantity not in told]
        for column in chosen:
            if found[column].quantity is None and left:
                found[column] = Heading(left.pop(0))
    for form in (_POLAR, _CARTESIAN):
        picks = [_pick(found, quantity) for quantity in form]
        if all(len(each) == 1 for each in picks) and set(given) <= set(form):
            return {column: _unit(table, column, found[column], given) for (column,) in picks}
    if len(chosen) < 3:
        raise DesignError(
            f"a frequency response needs 3 columns of plain numbers, and it has {len(chosen)}",
            "Give frequency, magnitude and phase. If it is a matrix, write A = {file = ...}.",
        )
    raise DesignError(
        f"it is not clear which of {table.listing} are frequency, magnitude and phase",
        f"Name three in columns, as in columns = [1, 3, 4], and give their units: {_EXAMPLE}."
        if len(chosen) > 3
        else f"Give the units of the columns in their order, as in {_EXAMPLE}.",
    )


def _pick(found: dict[int, Heading], quantity: str) -> list[int]:
    """A column with a unit of the quantity goes before one that has only its name."""
    named = [column for column, heading in found.items() if heading.quantity == quantity]
    return [column for column in named if found[column].unit] or named


def _unit(table: DataTable, column: int, heading: Heading, given: dict[str, str]) -> str:
    unit = given.get(heading.quantity or "", heading.unit)
    if unit is None:
        choices = [f'"{u}"' for u in units_of(heading.quantity or "")]
        raise DesignError(
            f"the heading {table.label(column)} gives no unit that is known",
            f"Add one of {', '.join(choices)} to the list in units.",
        )
    if heading.unit not in (None, unit):
        raise DesignError(
            f"the heading {table.label(column)} says {heading.unit}, but units says {unit}",
            "Correct one of them.",
        )
    return unit


# Cached, because `compare` resolves the scenarios again for each sample time.
@lru_cache(maxsize=4)
def read_signal(
    text: str, columns: tuple[str | int, ...], units: tuple[str, ...], decimal: str | None
) -> tuple[Array, Array]:
    """Times in seconds, and values."""
    table, given = read_table(text), given_units(units, "time")
    clock, column = _signal_columns(table, columns)
    name = table.header[clock]
    heading = Heading("time", time_heading(name).unit)
    if given and name.strip().casefold() in ("t", "time"):
        heading = Heading("time")  # seconds were only the default
    if not (name or given):
        raise DesignError("it has no header", 'Give the unit of time, as in units = "s".')
    size = UNITS[_unit(table, clock, heading, given)].size
    times, values = table.columns([clock, column], decimal)
    for i in np.flatnonzero(np.diff(times, prepend=0.0) < 0):
        raise DesignError(
            f"line {table.rows[i].line} has a time that is negative or out of order",
            "Let the times rise from 0.",
        )
    # Dividing makes 20 ms exactly the float 0.02, so that it falls on its sample.
    return (times * size if size >= 1 else times / round(1 / size)), values


def _signal_columns(table: DataTable, columns: Sequence[str | int]) -> tuple[int, int]:
    """The column of the time, and that of the value."""
    named = [table.find(each) for each in columns]
    if len(named) == len(set(named)) == 2:
        return named[0], named[1]
    clocks = [c for c in table.numeric if time_heading(table.header[c]).quantity]
    if not clocks and len(table.numeric) == 2:
        clocks = [table.numeric[0]]
    others = [c for c in named or table.numeric if c not in clocks]
    if len(clocks) != 1 or len(others) != 1 or len(named) > 1:
        raise DesignError(
            f"it is not clear which of {table.listing} are the time and the value",
            'Name them in columns, as in columns = ["time", "speed"] or [1, 3].',
        )
    return clocks[0], others[0]
