"""A model as MATLAB, Octave or python-control save it: finding its parts, and what they mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.formats.quantities import seconds
from zedloop.formats.recordings import UNITS, given_units, measured, unit_named
from zedloop.formats.text import shown
from zedloop.formats.values import (
    CellArray,
    Struct,
    Unreadable,
    as_array,
    as_lists,
    as_number,
    names_in,
    readable,
    select,
)

# The sample time of a model that is discrete at an unstated rate. python-control writes True.
ANY_PERIOD = -1.0
# Octave's control package gives this one to a static gain, which is both continuous and discrete.
_STATIC = -2
# The names that MATLAB, Octave, python-control and scipy give each part, in lower case, without _.
_NAMES = {
    **{name: name.lower() for name in "ABCDEM"},
    "num": "num numerator",
    "den": "den denominator",
    "zeros": "zeros z",
    "poles": "poles p",
    "gain": "gain k",
    "frequency": "frequency freq f",
    "omega": "omega",
    "response": "response responsedata resp fresp frdata",
    "Ts": "ts dt tsam sampletime",
    **{name: name.lower() for name in ("InputDelay", "OutputDelay", "InternalDelay", "TimeUnit")},
    "IODelay": "iodelay iodelaymatrix",
    **{name: name.lower() for name in ("FrequencyUnit", "Variable", "delay", "discrete", "lfr")},
    **{name: name.replace("_", "") for name in ("block_names", "block_sizes", "block_offsets")},
    "states": "states",
}
_MEANING = {spelling: name for name, spellings in _NAMES.items() for spelling in spellings.split()}


_TABLE = 'variable = {A = "Ak", B = "Bk", C = "Ck", D = "Dk"}'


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


def find_model(root: Any, variable: str | dict[str, str] | None) -> SavedModel:
    if isinstance(variable, dict):
        return _named(root, variable)
    path = select(root, variable or "")
    if variable is None and isinstance(root, dict):
        path += _only_model(root)
    outer = [_parts(each, strict=False).get("Ts") for each in path[:-1] if isinstance(each, dict)]
    period = next((each for each in reversed(outer) if each is not None), None)
    if isinstance(path[-1], CellArray):
        raise DesignError(
            f"{shown(variable)} is an array of cells or structs",
            f'Pick one, as in "{variable}{{1}}", or name the parts: {_TABLE}.',
        )
    if not isinstance(path[-1], dict):
        if variable is None:
            raise DesignError(
                "it holds one matrix, not a model", "Write A = {file = ...} or D = {file = ...}."
            )
        return SavedModel("gain", {"D": path[-1]})
    parts, is_loose = _parts(path[-1]), len(path) == 1
    _refuse_strays(path[-1], parts, is_loose)
    period = _hinted_period(path[-1]) if period is None else period
    if "method" in path[-1] and "order" in path[-1] and len(path) == 2 and "format" in root:
        parts["Ts"] = period  # the controller of a zedloop report
    return SavedModel(_form(parts, path[-1]), parts, is_loose, period)


def _refuse_strays(struct: Struct, parts: Struct, is_loose: bool) -> None:
    """Refuse a delay or an E that would change the model, but may only share the file with it."""
    crowded = is_loose and len(parts) < len(struct.keys() - {"comment"})
    for name, value in struct.items():
        meaning = _meaning(name)
        unknown = meaning is None and re.search(r"(?i)delay|dead_?time", name)
        is_number = isinstance(value, float | list | np.ndarray)
        uncertain = meaning == "delay" or (meaning == "E" and "A" in parts)
        if is_number and (unknown or (crowded and uncertain)) and np.any(value != 0):
            raise DesignError(
                f"{name[:40]} may or may not be a part of the model",
                f"Name the parts, with E or delay if they are meant: {_TABLE}.",
            )


def _hinted_period(struct: Struct) -> float | None:
    """The period from a sample rate, or ANY_PERIOD if a variable's name only suggests one."""
    for name, value in struct.items():
        if re.fullmatch(r"(?i)fs|sampl(e|ing)_?(rate|freq(uency)?)", name):
            rate = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            return 1 / rate if isinstance(rate, float | int) and rate > 0 else ANY_PERIOD
    return ANY_PERIOD if struct.keys() & {"h", "T", "period"} else None


def _meaning(name: str) -> str | None:
    return _MEANING.get(name.casefold().replace("_", "").replace(" ", ""))


def _parts(struct: Struct, strict: bool = True) -> Struct:
    """The fields that are parts of a model, under their standard names."""
    spelt: dict[str, list[str]] = {}
    for name, value in struct.items():
        if (meaning := _meaning(name)) and value is not None:
            spelt.setdefault(meaning, []).append(name)
    used = {part for form in _forms(spelt) for group in FORMS[form] for part in group}
    for meaning, names in spelt.items():
        # Of A and a, the matrix is A. Two other spellings, such as Ts and dt, must be equal.
        matters = meaning in used or meaning == "Ts" or "Delay" in meaning
        settled = meaning in names and len(meaning) == 1
        if strict and matters and not settled and len({repr(struct[n]) for n in names}) > 1:
            raise DesignError(
                f"both {names[0]} and {names[1]} may be the model's {meaning}",
                f"Name the model's parts: {_TABLE}.",
            )
    return {m: struct[m if m in names else names[0]] for m, names in spelt.items()}


def _forms(parts: Struct) -> list[str]:
    found = [name for name, form in FORMS.items() if parts.keys() >= set(form.needed)]
    # D is a static gain only if no part of another form stands beside it.
    others = {part for form in FORMS.values() for part in form.needed} - {"D"}
    return [form for form in found if form != "gain" or not others & parts.keys()]


def _form(parts: Struct, struct: Struct) -> str:
    forms = _forms(parts)
    if len(forms) == 1:
        return forms[0]
    if forms:
        first, second = (", ".join(FORMS[form].needed) for form in forms[:2])
        cause = f"it holds both {first} and {second}"
    else:
        cause = f"it holds no whole model, only: {names_in(struct)}"
    raise DesignError(cause, f'Name a struct, as in variable = "K", or the parts: {_TABLE}.')


def _only_model(root: Struct) -> list[Any]:
    """The one struct that is a model, or nothing if the variables themselves are."""
    found = {
        name: value
        for name, value in root.items()
        if (isinstance(value, dict) and _forms(_parts(value, strict=False)) and name != "lfr")
        or (isinstance(value, Unreadable) and value.may_be_model)
    }
    loose = _forms(_parts(root, strict=False))
    if len(found) + bool(loose) > 1:
        also = ", and loose variables" if loose else ""
        raise DesignError(
            f"it holds several models: {names_in(found)}{also}",
            f'Name one, as in variable = "{next(iter(found))}", or its parts: {_TABLE}.',
        )
    for value in found.values() if found or loose else root.values():
        readable(value)
    return list(found.values())


def _named(root: Any, variables: dict[str, str]) -> SavedModel:
    named, beside = Struct(), Struct()
    for name, variable in variables.items():
        if _meaning(name) is None:
            raise DesignError(
                f"{shown(name)} is no part of a model",
                "In variable, use A, B, C, D, E; num, den; zeros, poles, gain; Ts; InputDelay.",
            )
        *scopes, named[name] = select(root, variable)
        if scopes and isinstance(scopes[-1], dict):
            beside |= _parts(scopes[-1], strict=False)
    parts = _parts(named)
    # Delays beside the named parts are kept, since without them the margins would be too good.
    parts = {key: value for key, value in beside.items() if key.endswith("Delay")} | parts
    return SavedModel(_form(parts, named), parts, False, beside.get("Ts"))
