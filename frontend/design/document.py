"""A design as plain tables: overridden by --set, and checked against the schema."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from zedloop.design.schema import FORMAT, DesignSpec, ScenarioSpec
from zedloop.design.spelling import PYTHON_ONLY, dotted, follow, homes, tidied
from zedloop.engine.discretize.methods import OPTIONS
from zedloop.engine.errors import DesignError, about
from zedloop.engine.text import suggest
from zedloop.formats import limits
from zedloop.formats.text import shown

Document = dict[str, Any]
# pydantic keeps its own names for the bounds of a number that passes through a validator.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise DesignError(
            f"{setting!r} is not KEY=VALUE", "Write --set discretize.method=zoh.", "--set"
        )
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def overridden(document: Document, overrides: Mapping[str, Any]) -> Document:
    """A copy with these dotted keys set, or removed by None. A scenario goes by name or number."""
    document, settings = tidied(document), []
    for key, value in overrides.items():
        with about(key[:70]):
            path = re.sub(r"\[(\w+)\]", r".\1", key).split(".")
            limits.check_nesting(len(path))
            settings.append((follow(path).parts, value, key))
    method = next((value for path, value, _ in settings if path == ["discretize", "method"]), None)
    if isinstance(method, str) and isinstance(table := document.get("discretize"), dict):
        # The options of the method that is replaced go with it.
        kept = OPTIONS.get(tidied({"discretize": {"method": method}})["discretize"]["method"], ())
        stale = {option for options in OPTIONS.values() for option in options} - set(kept)
        document = {**document, "discretize": {k: v for k, v in table.items() if k not in stale}}
    for path, value, key in settings:
        document = _with(document, path, value, key)
    return document


def _with(table: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy of a table or a list with the value at `path`. Errors name `key`."""
    head, *rest = path
    if isinstance(table, list):
        names = [each.get("name") if isinstance(each, dict) else None for each in table]
        number = int(head[:18]) if head.isdecimal() else len(table)
        index = names.index(head) if head in names else number
        if index >= len(table):
            raise DesignError(f"there is no entry {head}", "Give a name, or a number from 0.", key)
        changed = _with(table[index], rest, value, key) if rest else value
        return [*table[:index], *([] if changed is None else [changed]), *table[index + 1 :]]
    if not isinstance(table, dict):
        cause = f"{head} is inside a value that is no table"
        raise DesignError(cause, "Set that value whole.", key)
    if rest and value is None and head not in table:
        return table  # removing a key must not add its table
    is_single = head == "scenario" and isinstance(table.get(head), dict)
    if is_single and rest and rest[0] not in ScenarioSpec.model_fields:
        table = {**table, head: [table[head]]}  # [scenario] is addressed as if it were [[scenario]]
    changed = _with(table.get(head, {}), rest, value, key) if rest else value
    return {k: v for k, v in {**table, head: changed}.items() if v is not None}


def validate(document: Document) -> DesignSpec:
    document = tidied(document)
    given = document.get("format", FORMAT)
    if type(given) is not int or given != FORMAT:
        newer = "Upgrade zedloop." if type(given) is int and given > FORMAT else "Write format = 1."
        cause = f"this zedloop reads format {FORMAT}, not {shown(given)}"
        raise DesignError(cause, newer, "format")
    try:
        return DesignSpec.model_validate(document)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the better message.
        first = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise _explained(first) from None


def _explained(error: Any) -> DesignError:
    path, kind, key = error["loc"], error["type"], dotted(error["loc"])
    if isinstance(inner := error.get("ctx", {}).get("error"), DesignError):
        return DesignError(inner.cause, inner.remedy, key)
    if kind == "extra_forbidden":
        known = [name for name in follow(path[:-1]).table.model_fields if name not in PYTHON_ONLY]
        remedy = suggest(str(path[-1]), known, "keys here")
        if places := homes(str(path[-1])):
            remedy = f"It belongs {' or '.join(places)}. {remedy}"
        return DesignError("there is no such key", remedy, key)
    if kind == "missing":
        return DesignError("this key is missing", "Add it; `zedloop init` writes an example.", key)
    given = shown(error["input"])
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        remedy = suggest(given.strip("'"), choices, "choices")
        return DesignError(f"{given} is no choice", remedy, key)
    wanted = "be a table" if kind in ("model_type", "dict_type") else error["msg"]
    rule = wanted.removeprefix("Input should ")
    remedy = f"It must {rule}." if rule.startswith("be") else f"{rule}."
    return DesignError(f"{given} is not allowed", remedy, key)


def json_schema() -> dict[str, Any]:
    """The schema of a design file, which has no null and none of the keys for Python objects."""
    schema = DesignSpec.model_json_schema()
    tables = schema["$defs"]
    for table in tables.values():
        for name in PYTHON_ONLY:
            table["properties"].pop(name, None)
    tables["DiscretizeSpec"]["properties"]["method"]["anyOf"] = [{"enum": list(OPTIONS)}]
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, "title": "zedloop design", **_for_toml(schema)}


def _for_toml(node: Any) -> Any:
    if isinstance(node, list):
        return [_for_toml(each) for each in node if each != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    kept = {
        _BOUNDS.get(name, name): _for_toml(value)
        for name, value in node.items()
        if name != "title"
        and not (name == "default" and (value is None or isinstance(value, dict)))
    }
    return kept.pop("anyOf")[0] | kept if len(kept.get("anyOf", ())) == 1 else kept
