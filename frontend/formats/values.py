"""What a data file holds, whatever its format: arrays, text, lists, cells and structs (dicts)."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats import limits
from zedloop.formats.text import listing, shown

Struct = dict[str, Any]

# MATLAB's get() keeps every delay and the time unit, which ssdata and tfdata would drop.
SAVE_OBJECT = "m = get(sys); save('model.mat', 'm', '-v7')"
SAVE_IN_OCTAVE = "[m.A, m.B, m.C, m.D, m.Ts] = ssdata(sys); save('-v7', 'model.mat', 'm')"


@dataclass(frozen=True)
class CellArray:
    """A MATLAB cell array or struct array of two dimensions."""

    rows: list[list[Any]]

    @property
    def items(self) -> list[Any]:
        """In MATLAB's order."""
        return [item for column in zip(*self.rows, strict=True) for item in column]


@dataclass(frozen=True)
class Unreadable:
    """A value that cannot be read. It is an error only if the design asks for it."""

    cause: str
    remedy: str
    may_be_model: bool = False


def class_object(name: str) -> Unreadable:
    return Unreadable(
        f"it holds a {name} object, which only MATLAB or Octave can read",
        f"With an ss, tf, zpk or frd in sys, save it in MATLAB by: {SAVE_OBJECT} "
        f"or in Octave by: {SAVE_IN_OCTAVE}",
        name in ("ss", "tf", "zpk", "pid", "pidstd", "pid2", "frd", "idss", "idtf", "class"),
    )


def cell_array(items: list[Any], shape: Sequence[int]) -> CellArray | Unreadable:
    """From items in MATLAB's order, which is column by column."""
    if len(shape) > 2:
        return Unreadable("a cell array has more than two dimensions", "Save one model of it.")
    return CellArray([items[i :: shape[0]] for i in range(shape[0])] if items else [])


@contextmanager
def refusing_damage(where: Callable[[], str] = lambda: "") -> Iterator[None]:
    """A parser reports a bad file by a dozen kinds of exception. All become one refusal."""
    try:
        yield
    except DesignError:
        raise
    except Exception as error:
        detail = f"{where()}{error}"[:100]
        raise DesignError(f"it is damaged or cut short ({detail})", "Save it again.") from None


def readable(value: Any) -> Any:
    if isinstance(value, Unreadable):
        raise DesignError(value.cause, value.remedy)
    return value


def names_in(struct: Struct) -> str:
    return listing([name[:40] for name in struct], 20) or "nothing"


def select(root: Any, variable: str) -> list[Any]:
    """The values along a path such as design.loops{2}.K, from the file's own to the last."""
    path, variable = [readable(root)], variable.strip()
    if not re.fullmatch(r"[^.(){}]*(\.[^.(){}]+|\(\d{1,9}\)|\{\d{1,9}\})*", variable):
        raise DesignError(
            f"{shown(variable)} names no variable", 'Write it as "K", "design.K" or "loops{2}".'
        )
    if variable and isinstance(root, dict) and variable in root:  # a name may hold a dot itself
        return [root, readable(root[variable])]
    for step in re.findall(r"[({]\d+|[^.(){}]+", variable):
        if step[0] in "({":
            path.append(readable(_item(path[-1], int(step[1:]), variable)))
        else:
            path.append(readable(_field(path[-1], step.strip(), variable)))
    return path


def _item(value: Any, number: int, variable: str) -> Any:
    items = value.items if isinstance(value, CellArray) else value
    items = [items] if isinstance(items, dict) else items if isinstance(items, list) else []
    if not 1 <= number <= len(items):
        raise DesignError(
            f"{shown(variable)} asks for entry {number} of {len(items)}",
            "Count cells and structs from 1, as MATLAB does.",
        )
    return items[number - 1]


def _field(value: Any, name: str, variable: str) -> Any:
    """Letter case counts only where two fields differ in nothing else."""
    struct = value if isinstance(value, dict) else {}
    alike = [name] if name in struct else [k for k in struct if k.casefold() == name.casefold()]
    if len(alike) != 1:
        raise DesignError(
            f"it has no variable {shown(variable)}",
            f"Correct variable. At that level it holds: {names_in(struct)}.",
        )
    return struct[alike[0]]


def as_lists(value: Any) -> Any:
    """A saved value as numbers, text and lists. A cell's vectors become flat, row or column."""
    if isinstance(readable(value), CellArray):
        return [[as_lists(_flat(item)) for item in row] for row in value.rows]
    if isinstance(value, np.ndarray):
        limits.VALUES.check(value.size)
        real = value.dtype.kind != "c" or not value.imag.any()
        return (value.real.astype(float) if real else value).tolist() if value.size else []
    return value


def _flat(item: Any) -> Any:
    is_vector = isinstance(item, np.ndarray) and item.size in (0, *item.shape)
    return item.ravel() if is_vector else item


def as_array(value: Any, name: str, kind: type = float) -> np.ndarray:
    value = value if isinstance(value, np.ndarray) else as_lists(value)
    with suppress(ValueError):  # the rows may differ in length
        array, kinds = np.asarray(value), "biufc" if kind is complex else "biuf"
        if array.dtype.kind in kinds and np.isfinite(array).all():
            return array.astype(kind)
    raise DesignError(f"{name} is not made of finite numbers", "Correct it in the file.")


def as_number(value: Any, name: str) -> float | None:
    """None if the value is missing or empty."""
    array = as_array([] if value is None else value, name)
    if array.size > 1:
        raise DesignError(f"{name} has {array.size} entries", "Give one number.")
    return float(array.item()) if array.size else None
