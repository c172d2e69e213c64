"""Which of a file's variables make up the model, and what each of them means."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats.limits import MOST_CELLS, at_most
from zedloop.formats.text import shown
from zedloop.formats.values import Cell, Struct, Unreadable
from zedloop.formats.variables import listing, select

# The names that MATLAB, Octave, python-control and scipy give each part, less case and _.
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
# For each form: the parts that it needs, and those that it may have.
FORMS = {
    "matrices": (("A", "B", "C"), ("D", "E")),
    "polynomials": (("num", "den"), ()),
    "roots": (("zeros", "poles", "gain"), ()),
    "response": (("response",), ("frequency", "omega", "FrequencyUnit")),
    "scheduled": (("M", "states", "block_names", "block_sizes"), ("block_offsets",)),
    "lfr": (("lfr",), ()),
    "gain": (("D",), ()),
}
_TABLE = 'variable = {A = "Ak", B = "Bk", C = "Ck", D = "Dk"}'


@dataclass(frozen=True)
class Saved:
    form: str
    parts: Struct
    # Variables side by side may share a file by chance. The fields of a struct belong together.
    is_loose: bool = False
    outer_period: Any = None  # a sample time that stands outside the model's struct


def find_model(root: Any, variable: str | dict[str, str] | None) -> Saved:
    if isinstance(variable, dict):
        return _named(root, variable)
    path = select(root, variable or "")
    if variable is None and isinstance(root, dict):
        path += _only_model(root)
    outer = [_parts(each, strict=False).get("Ts") for each in path[:-1] if isinstance(each, dict)]
    period = next((each for each in reversed(outer) if each is not None), None)
    if isinstance(path[-1], Cell):
        raise DesignError(
            f"{shown(variable)} is an array of cells or structs",
            f'Pick one, as in "{variable}{{1}}", or name the parts: {_TABLE}.',
        )
    if not isinstance(path[-1], dict):
        if variable is None:
            raise DesignError(
                "it holds one matrix, not a model", "Write A = {file = ...} or D = {file = ...}."
            )
        return Saved("gain", {"D": path[-1]})
    parts, is_loose = _parts(path[-1]), len(path) == 1
    _refuse_strays(path[-1], parts, is_loose)
    period = _hinted_period(path[-1]) if period is None else period
    if "method" in path[-1] and "order" in path[-1] and len(path) == 2 and "format" in root:
        parts["Ts"] = period  # the controller of a zedloop report
    return Saved(_form(parts, path[-1]), parts, is_loose, period)


def _refuse_strays(struct: Struct, parts: Struct, is_loose: bool) -> None:
    """Variables that change the model if they belong to it, and may not."""
    crowded = is_loose and len(parts) < len(struct.keys() - {"comment"})
    for name, value in struct.items():
        meaning = _meaning(name)
        unknown = meaning is None and re.search(r"(?i)delay|dead_?time", name)
        is_number = isinstance(value, float | list | np.ndarray)
        doubtful = meaning == "delay" or (meaning == "E" and "A" in parts)
        if is_number and (unknown or (crowded and doubtful)) and np.any(value != 0):
            raise DesignError(
                f"{name[:40]} may or may not be a part of the model",
                f"Name the parts, with E or delay if they are meant: {_TABLE}.",
            )


def _hinted_period(struct: Struct) -> float | None:
    """From a sample rate; or -1, any period, where a name only suggests one."""
    for name, value in struct.items():
        if re.fullmatch(r"(?i)fs|sampl(e|ing)_?(rate|freq(uency)?)", name):
            rate = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            return 1 / rate if isinstance(rate, float | int) and rate > 0 else -1.0
    return -1.0 if struct.keys() & {"h", "T", "period"} else None


def _meaning(name: str) -> str | None:
    return _MEANING.get(name.casefold().replace("_", "").replace(" ", ""))


def _parts(struct: Struct, strict: bool = True) -> Struct:
    spelt: dict[str, list[str]] = {}
    for name, value in struct.items():
        if (meaning := _meaning(name)) and value is not None:
            spelt.setdefault(meaning, []).append(name)
    used = {part for form in _forms(spelt) for group in FORMS[form] for part in group}
    for meaning, names in spelt.items():
        # A beside a is the matrix. Ts beside dt is either, unless they are equal.
        matters = meaning in used or meaning == "Ts" or "Delay" in meaning
        settled = meaning in names and len(meaning) == 1
        if strict and matters and not settled and len({repr(struct[n]) for n in names}) > 1:
            raise DesignError(
                f"both {names[0]} and {names[1]} may be the model's {meaning}",
                f"Name the model's parts: {_TABLE}.",
            )
    return {m: struct[m if m in names else names[0]] for m, names in spelt.items()}


def _forms(parts: Struct) -> list[str]:
    found = [form for form, (needed, _) in FORMS.items() if parts.keys() >= set(needed)]
    # D is a gain only where no part of another form is near.
    others = {part for needed, _ in FORMS.values() for part in needed} - {"D"}
    return [form for form in found if form != "gain" or not others & parts.keys()]


def _form(parts: Struct, struct: Struct) -> str:
    forms = _forms(parts)
    if len(forms) == 1:
        return forms[0]
    if forms:
        first, second = (", ".join(FORMS[form][0]) for form in forms[:2])
        cause = f"it holds both {first} and {second}"
    else:
        cause = f"it holds no whole model, only: {listing(struct)}"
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
        raise DesignError(
            f"it holds several models: {listing(found)}" + ", and loose variables" * bool(loose),
            f'Name one, as in variable = "{next(iter(found))}", or its parts: {_TABLE}.',
        )
    for value in found.values() if found or loose else root.values():
        if isinstance(value, Unreadable):
            raise value.error
    return list(found.values())


def _named(root: Any, variables: dict[str, str]) -> Saved:
    named, beside = Struct(), Struct()
    for name, variable in variables.items():
        if _meaning(name) is None:
            raise DesignError(
                f"{shown(name)} is no part of a model",
                "In variable, use A, B, C, D, E; num, den; zeros, poles, gain; Ts; InputDelay.",
            )
        *scopes, named[name] = select(root, variable)
        beside |= (
            _parts(scopes[-1], strict=False) if scopes and isinstance(scopes[-1], dict) else {}
        )
    parts = _parts(named)
    # A delay that is left out makes the margin look better than it is.
    parts = {key: value for key, value in beside.items() if key.endswith("Delay")} | parts
    return Saved(_form(parts, named), parts, False, beside.get("Ts"))


def as_lists(value: Any) -> Any:
    """A saved value as a design would write it. A cell's vectors are flat, row or column."""
    if isinstance(value, Unreadable):
        raise value.error
    if isinstance(value, Cell):
        return [[as_lists(_flat(item)) for item in row] for row in value.rows]
    if isinstance(value, np.ndarray):
        at_most(value.size, MOST_CELLS, "entries", "Reduce the model.")
        real = value.dtype.kind != "c" or not value.imag.any()
        return (value.real.astype(float) if real else value).tolist() if value.size else []
    return value


def _flat(item: Any) -> Any:
    is_vector = isinstance(item, np.ndarray) and item.size in (0, *item.shape)
    return item.ravel() if is_vector else item


def as_array(value: Any, name: str, kind: type = float) -> np.ndarray:
    try:
        array = np.asarray(value if isinstance(value, np.ndarray) else as_lists(value))
        if array.dtype.kind in "biuf" + "c" * (kind is complex) and np.isfinite(array).all():
            return array.astype(kind)
    except DesignError:
        raise
    except ValueError:
        pass
    raise DesignError(f"{name} is not made of finite numbers", "Correct it in the file.")
