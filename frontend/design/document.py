"""A design as plain tables: read from TOML, overridden, and checked against the schema."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from zedloop.design.schema import FORMAT, DesignSpec, ScenarioSpec
from zedloop.design.spelling import PYTHON_ONLY, dotted, homes, table_at, tidied, tidied_path
from zedloop.engine.discretize.methods import OPTIONS
from zedloop.engine.errors import DesignError, about
from zedloop.engine.text import suggest
from zedloop.formats.limits import MOST_NESTING, check_nesting
from zedloop.formats.text import decoded, refuse_other_scripts, shown

Document = dict[str, Any]
# tomllib's time and memory grow with the square of the parts of a dotted key.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MOST_NESTING}}}\."""
)
_SCENARIO = ScenarioSpec.model_fields
# pydantic keeps its own names for the bounds of a number that passes through a validator.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_SPACING = re.compile(r"""("[^"\n]*+"|'[^'\n]*+')|\xa0""")
_TOML_SLIPS = {
    r'"[^"]*\\': "Write a Windows path with / or in single quotes: 'data\\plant.mat'.",
    "[“”„‘’]": 'Use straight quotes: ".',
    r"=\s*\[[^\"]*(;|\d +-?\d)": 'Put a MATLAB matrix in quotes: A = "[1 2; 3 4]".',
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"[=\[, ]-?\.\d|\d\.(\D|$)": "A number needs a digit on each side of its point: 0.5, 2.0.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true or false in lower case.",
}


def parse_document(data: bytes) -> Document:
    text = decoded(data)
    refuse_other_scripts(data)
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        # Text from a web page or a PDF is spaced with characters that TOML does not know.
        return tomllib.loads(
            _SPACING.sub(lambda found: found[1] or " ", text) if "\xa0" in text else text
        )
    except tomllib.TOMLDecodeError as error:
        raise DesignError(f"this is not valid TOML: {error}", _toml_remedy(text, error)) from None
    except (RecursionError, ValueError):
        raise DesignError(
            f"it nests deeper than the limit of {MOST_NESTING}, or holds an endless number",
            "Correct it.",
        ) from None


def _toml_remedy(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:500]
    for pattern, remedy in _TOML_SLIPS.items():
        if re.search(pattern, line):
            return remedy
    return 'Correct it there. Text and units need quotes, as in sample_time = "20 ms".'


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
            check_nesting(len(path))
            settings.append((tidied_path(path), value, key))
    method = next((value for path, value, _ in settings if path == ["discretize", "method"]), None)
    if isinstance(method, str) and isinstance(table := document.get("discretize"), dict):
        # The options of the method that is replaced go with it.
        stale = {option for options in OPTIONS.values() for option in options}
        stale -= set(
            OPTIONS.get(tidied({"discretize": {"method": method}})["discretize"]["method"], ())
        )
        document = {**document, "discretize": {k: v for k, v in table.items() if k not in stale}}
    for path, value, key in settings:
        document = _with(document, path, value, key)
    return document


def _with(table: Any, path: list[str], value: Any, key: str) -> Any:
    head, *rest = path
    if isinstance(table, list):
        names = [each.get("name") if isinstance(each, dict) else None for each in table]
        index = (
            names.index(head)
            if head in names
            else int(head[:18])
            if head.isdecimal()
            else len(table)
        )
        if index >= len(table):
            raise DesignError(f"there is no entry {head}", "Give a name, or a number from 0.", key)
        changed = _with(table[index], rest, value, key) if rest else value
        return [*table[:index], *([] if changed is None else [changed]), *table[index + 1 :]]
    if not isinstance(table, dict):
        raise DesignError(
            f"{head} is inside a value that is no table", "Set that value whole.", key
        )
    if rest and value is None and head not in table:
        return table  # removing a key must not add its table
    if (
        head == "scenario"
        and rest
        and isinstance(table.get(head), dict)
        and rest[0] not in _SCENARIO
    ):
        table = {**table, head: [table[head]]}
    changed = _with(table.get(head, {}), rest, value, key) if rest else value
    return {k: v for k, v in {**table, head: changed}.items() if v is not None}


def validate(document: Document) -> DesignSpec:
    document = tidied(document)
    given = document.get("format", FORMAT)
    if type(given) is not int or given != FORMAT:
        newer = "Upgrade zedloop." if type(given) is int and given > FORMAT else "Write format = 1."
        raise DesignError(
            f"this zedloop reads format {FORMAT}, not {shown(given)}", newer, "format"
        )
    try:
        return DesignSpec.model_validate(document)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and is the better thing to tell.
        raise _explained(
            min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
        ) from None


def _explained(error: Any) -> DesignError:
    path, kind, key = error["loc"], error["type"], dotted(error["loc"])
    if isinstance(inner := error.get("ctx", {}).get("error"), DesignError):
        return DesignError(inner.cause, inner.remedy, key)
    if kind == "extra_forbidden":
        known = [name for name in table_at(path[:-1]).model_fields if name not in PYTHON_ONLY]
        remedy = suggest(str(path[-1]), known, "keys here")
        if places := homes(str(path[-1])):
            remedy = f"It belongs {' or '.join(places)}. {remedy}"
        return DesignError("there is no such key", remedy, key)
    if kind == "missing":
        return DesignError("this key is missing", "Add it; `zedloop init` writes an example.", key)
    given = shown(error["input"])
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        return DesignError(
            f"{given} is no choice", suggest(given.strip("'"), choices, "choices"), key
        )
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
