"""Finding which of a file's variables make up the model."""

import re
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats.saved_model import ANY_PERIOD, FORMS, SavedModel
from zedloop.formats.text import shown
from zedloop.formats.values import (
    CellArray,
    Struct,
    Unreadable,
    names_in,
    readable,
    select,
)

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
