"""A model as MATLAB, Octave or python-control save it, and what its parts mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.formats.headings import UNITS, given_units, unit_named
from zedloop.formats.quantities import seconds
from zedloop.formats.recordings import measured
from zedloop.formats.text import shown
from zedloop.formats.values import (
    Struct,
    as_array,
    as_lists,
    as_number,
)

# The sample time of a model that is discrete at an unstated rate. python-control writes True.
ANY_PERIOD = -1.0
# Octave's control package gives this one to a static gain, which is both continuous and discrete.
_STATIC = -2


class ModelForm(NamedTuple):
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()


FORMS = {
    "matrices": ModelForm(("A", "B", "C"), ("D", "E")),
    "polynomials": ModelForm(("num", "den")),
    "roots": ModelForm(("zeros", "poles", "gain")),
    "response": ModelForm(("response",), ("frequency", "omega", "FrequencyUnit")),
    "scheduled": ModelForm(("M", "states", "block_names", "block_sizes"), ("block_offsets",)),
    "lfr": ModelForm(("lfr",)),
    "gain": ModelForm(("D",)),
}


@dataclass(frozen=True)
class SavedModel:
    form: str
    parts: Struct
    # Loose variables may share a file by chance, but the fields of a struct belong together.
    is_loose: bool = False
    outer_period: Any = None  # a sample time that stands outside the model's struct

    def text(self, name: str) -> str:
        value = as_lists(self.parts.get(name, ""))
        return value.strip() if isinstance(value, str) else ""

    def check_time_unit(self) -> None:
        if (unit := self.text("TimeUnit")) and unit_named(unit) != "s":
            remedy = "Convert it in MATLAB: chgTimeUnit(sys, 'seconds')"
            raise DesignError(f"its time is in {shown(unit)}", remedy)

    def coefficients(self) -> Struct:
        """The matrices, polynomials or roots, as lists. Polynomials come in falling powers."""
        form = FORMS[self.form]
        found = {k: as_lists(self.parts[k]) for k in form.needed + form.optional if k in self.parts}
        # MATLAB leaves out a D or an E by making it empty.
        found = {name: x for name, x in found.items() if x != [] or name not in ("D", "E")}
        if self.form == "polynomials" and self.text("Variable").endswith("^-1"):
            found["num"], found["den"] = _in_powers_of_z(found["num"], found["den"])
        if any(isinstance(value, dict) for value in found.values()):
            raise DesignError("a part of the model is a struct", "Save it as numbers.")
        return found

    def response(self, given: Sequence[str]) -> FrequencyModel:
        """The frequency response, where the user has `given` these units."""
        parts = self.parts
        if not parts.keys() & {"frequency", "omega"}:
            raise DesignError("it has a response but no frequencies", "Save them as frequency.")
        own = self.text("FrequencyUnit").replace("cycles/TimeUnit", "Hz").replace("TimeUnit", "s")
        own = "rad/s" if "omega" in parts else own
        stated = ([own] if own else [], given)
        units = {unit for each in stated for unit in given_units(each, "frequency").values()}
        if len(units) != 1:
            raise DesignError(
                "units contradicts the file" if units else "its frequencies have no unit",
                'Set units = "Hz" or units = "rad/s".',
            )
        omega = as_array(parts.get("omega", parts.get("frequency")), "frequency").ravel()
        values = as_array(parts["response"], "response", complex)
        if not values.imag.any():
            cause = "its response is real, as a magnitude is"
            raise DesignError(cause, "Save the complex response.")
        # MATLAB and python-control both keep the frequencies along the last axis.
        values = np.moveaxis(values, 2, 0) if values.ndim == 3 else values.squeeze()
        return measured(omega * UNITS[units.pop()].size, values)

    def delays(self, p: int, m: int, period: float | None) -> Array:
        """Seconds to each of p outputs from each of m inputs.

        MATLAB's delays count samples in a discrete model, but `delay` is always in seconds.
        """
        if as_array(self.parts.get("InternalDelay", 0.0), "InternalDelay").any():
            raise DesignError("its model has internal delays", "Write it as tf, with exp(-T s).")
        total = np.zeros((p, m))
        shapes = {"InputDelay": (1, m), "OutputDelay": (p, 1), "IODelay": (p, m), "delay": (1, m)}
        for name, shape in shapes.items():
            given, unit = self.parts.get(name, 0.0), None if name == "delay" else period
            if isinstance(given, str) and name == "delay":
                given = seconds(given)
            if not (delays := as_array(given, name)).any():
                continue
            fits = delays.size == math.prod(shape) and (1 in shape or delays.shape == shape)
            if delays.min() < 0 or not (fits or delays.size == 1):
                raise DesignError(
                    f"{name} is negative, or does not fit {m} input(s) and {p} output(s)",
                    "Correct it in the file.",
                )
            if unit and np.any(delays % 1):
                cause = f"{name} is no whole number, but a discrete model's counts samples"
                raise DesignError(cause, "Give it in samples.")
            total += (unit or 1.0) * (delays.reshape(shape) if fits else delays.item())
        return total


def saved_period(value: Any) -> float | None:
    """A saved sample time in seconds: 0 if continuous, ANY_PERIOD, or None if it says nothing."""
    if value is True or (isinstance(value, np.ndarray) and value.dtype == bool and value.any()):
        return ANY_PERIOD
    if isinstance(value, str):
        return seconds(value, rates=True)
    if (period := as_number(value, "the sample time")) is None or period == _STATIC:
        return None
    if period < 0 and period != ANY_PERIOD:
        raise DesignError(f"its sample time is {period:g}", "Give 0 or more.")
    return period


def _in_powers_of_z(num: Any, den: Any) -> tuple[Any, Any]:
    """From rising powers of 1/z: the shorter polynomial lacks its last coefficients."""
    num, den = (each if isinstance(each, list) else [each] for each in (num, den))
    if any(isinstance(each, list) for each in num + den):
        if len(num) != len(den):
            raise DesignError(
                "num and den in z^-1 differ in shape", "Save both as rows, or as cells."
            )
        pairs = [_in_powers_of_z(*pair) for pair in zip(num, den, strict=True)]
        return [b for b, _ in pairs], [a for _, a in pairs]
    return num + [0.0] * (len(den) - len(num)), den + [0.0] * (len(num) - len(den))
