"""Keys and choices in any letter case and with stray spaces, brought to the schema's spelling."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from zedloop.design.schema import DesignSpec, Matrix, MatrixFileSpec
from zedloop.engine.errors import DesignError, about
from zedloop.formats.limits import check_nesting

PYTHON_ONLY = ("model", "nonlinear")
Table = type[BaseModel]
Location = tuple[int | str, ...]


def dotted(path: Location) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part[:70]}" for part in path)
    return "".join(parts).removeprefix(".")


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


@cache
def _keys(table: Table) -> dict[str, str]:
    return {_folded(name): name for name in table.model_fields}


@cache
def _field(table: Table, key: str) -> tuple[Table | None, bool, tuple[str, ...]]:
    """The table that a key holds, whether it holds names of the user's own, and its choices."""
    field = table.model_fields[key]
    inner: Table | None = MatrixFileSpec if get_args(Matrix)[1] in field.metadata else None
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
    return inner, named, tuple(choices)


def tidied(document: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in the schema's spelling. The names of constants and parameters keep their case."""
    for key, value in document.items():
        with about(str(key)[:70]):
            _check_depth(value, 1)
    return _table(document, DesignSpec, ())


def _check_depth(value: Any, depth: int) -> None:
    if isinstance(value, Mapping | list | tuple):
        check_nesting(depth)
        for each in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(each, float):
                _check_depth(each, depth + 1)


def _table(given: Mapping[Any, Any], table: Table | None, path: Location) -> dict[str, Any]:
    """With no table, the keys are the user's own names."""
    found: dict[str, Any] = {}
    for spelt, value in given.items():
        # The micro sign and the Greek mu look the same.
        key = str(spelt).strip().replace("µ", "μ")
        key = _keys(table).get(_folded(key), key) if table else key
        if key in found:
            raise DesignError(
                "it is given twice, in two spellings", "Remove one.", dotted((*path, key))
            )
        known = table and key in table.model_fields
        found[key] = _value(value, table, key, (*path, key)) if table and known else value
    return found


def _value(value: Any, table: Table, key: str, path: Location) -> Any:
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


def tidied_path(parts: Sequence[str]) -> list[str]:
    """The parts of a dotted key, of which some may name a scenario, a constant or a parameter."""
    table: Table | None = DesignSpec
    found, named = [], False
    for part in (part.strip() for part in parts):
        key = _keys(table).get(_folded(part)) if table and not named else None
        found.append(key or (part.replace("µ", "μ") if named else part))
        if table and key:
            table, named, _ = _field(table, key)
        else:
            named = False
    return found


def table_at(path: Location) -> Table:
    table: Table = DesignSpec
    named = False
    for part in path:
        if not named and isinstance(part, str) and part in table.model_fields:
            inner, named, _ = _field(table, part)
            table = inner or table
        else:
            named = False
    return table


def homes(key: str) -> list[str]:
    """Where a key that was put under the wrong heading would be known."""
    if _folded(key) in _keys(DesignSpec):
        return ["at the top, above the first [table]"]
    tables = {name: _field(DesignSpec, name)[0] for name in DesignSpec.model_fields}
    return [
        f"under [{name}]"
        for name, table in tables.items()
        if table and _folded(key) in _keys(table)
    ]
