"""Keys and choices in any letter case and with stray spaces, brought to the schema's spelling."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from zedloop.design.schema import DesignSpec, Matrix, MatrixFileSpec
from zedloop.engine.errors import DesignError, about
from zedloop.formats import limits

PYTHON_ONLY = ("model", "nonlinear")
SpecType = type[BaseModel]
KeyPath = tuple[int | str, ...]


def dotted(path: KeyPath) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part[:70]}" for part in path)
    return "".join(parts).removeprefix(".")


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


@cache
def _keys(table: SpecType) -> dict[str, str]:
    return {_folded(name): name for name in table.model_fields}


class _Key(NamedTuple):
    """What a key of the schema holds."""

    table: SpecType | None
    has_names: bool = False  # a dict, whose keys are names that the user chose
    choices: tuple[str, ...] = ()


@cache
def _field(table: SpecType, key: str) -> _Key:
    field = table.model_fields[key]
    inner: SpecType | None = MatrixFileSpec if get_args(Matrix)[1] in field.metadata else None
    pending: list[Any] = [field.annotation]
    named, choices = False, list[str]()
    while pending:
        each = pending.pop()
        named |= get_origin(each) is dict
        if get_origin(each) is Literal:
            choices += [choice for choice in get_args(each) if isinstance(choice, str)]
        elif isinstance(each, type) and not get_args(each) and issubclass(each, BaseModel):
            inner = each
        else:
            pending += get_args(each)
    return _Key(inner, named, tuple(choices))


def tidied(document: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in the schema's spelling. The names of constants and parameters keep their case."""
    for key, value in document.items():
        with about(str(key)[:70]):
            limits.check_depth(value)
    return _table(document, DesignSpec, ())


def _table(given: Mapping[Any, Any], table: SpecType | None, path: KeyPath) -> dict[str, Any]:
    """With no table, the keys are the user's own names."""
    found: dict[str, Any] = {}
    for spelt, value in given.items():
        # The micro sign and the Greek mu look the same.
        key = str(spelt).strip().replace("µ", "μ")
        key = _keys(table).get(_folded(key), key) if table else key
        here = (*path, key)
        if key in found:
            raise DesignError("it is given twice, in two spellings", "Remove one.", dotted(here))
        known = table and key in table.model_fields
        found[key] = _value(value, table, key, here) if table and known else value
    return found


def _value(value: Any, table: SpecType, key: str, path: KeyPath) -> Any:
    inner, named, choices = _field(table, key)
    if isinstance(value, str):
        return _word(value, key, choices)
    if isinstance(value, Mapping) and named:
        names = _table(value, None, path)
        for name, each in names.items() if inner else ():
            if isinstance(each, Mapping):
                names[name] = _table(each, inner, (*path, name))
            elif isinstance(each, str):
                names[name] = _folded(each)
        return names
    if isinstance(value, Mapping) and inner:
        return _table(value, inner, path)
    if isinstance(value, list | tuple) and inner not in (None, MatrixFileSpec):
        return [
            _table(each, inner, (*path, i)) if isinstance(each, Mapping) else each
            for i, each in enumerate(value)
        ]
    return value


def _word(text: str, key: str, choices: tuple[str, ...]) -> str:
    is_path = text.strip().lower().endswith(".toml")
    if key == "method" or (key == "target" and not is_path):
        return _folded(text).replace("_", "-")
    if key == "target":
        return text.strip().replace("\\", "/")
    if key in ("name", "compiler"):
        return text.strip()
    return next((choice for choice in choices if _folded(choice) == _folded(text)), text)


class Followed(NamedTuple):
    parts: list[str]  # in the schema's spelling
    table: SpecType  # the last table that they pass through


def follow(path: Sequence[int | str]) -> Followed:
    """Walk down the schema. Some parts may name a scenario, a constant or a parameter."""
    table: SpecType = DesignSpec
    parts, kind = [], _Key(table)
    for part in (str(part).strip() for part in path):
        key = _keys(table).get(_folded(part)) if kind.table and not kind.has_names else None
        parts.append(key or (part.replace("µ", "μ") if kind.has_names else part))
        kind = _field(table, key) if key else _Key(kind.table)
        table = kind.table or table
    return Followed(parts, table)


def homes(key: str) -> list[str]:
    """Where a key that was put under the wrong heading would be known."""
    if _folded(key) in _keys(DesignSpec):
        return ["at the top, above the first [table]"]
    tables = {name: _field(DesignSpec, name).table for name in DesignSpec.model_fields}
    return [f"under [{name}]" for name, t in tables.items() if t and _folded(key) in _keys(t)]
