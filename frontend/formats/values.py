"""What a data file holds, whatever its format: arrays, text, lists, cells and structs (dicts)."""

from dataclasses import dataclass
from typing import Any

from zedloop.engine.errors import DesignError

Struct = dict[str, Any]

# get keeps every delay and the time unit, which ssdata and tfdata would drop.
SAVE_OBJECT = "m = get(sys); save('model.mat', 'm', '-v7')"
SAVE_IN_OCTAVE = "[m.A, m.B, m.C, m.D, m.Ts] = ssdata(sys); save('-v7', 'model.mat', 'm')"


@dataclass(frozen=True)
class Cell:
    """A MATLAB cell array or struct array of two dimensions."""

    rows: list[list[Any]]

    @classmethod
    def by_columns(cls, items: list[Any], height: int) -> "Cell":
        return cls([items[i::height] for i in range(height)] if items else [])

    @property
    def items(self) -> list[Any]:
        """In MATLAB's order."""
        return [item for column in zip(*self.rows, strict=True) for item in column]


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a value, so that it is an error only to those who ask for it."""

    cause: str
    remedy: str
    may_be_model: bool = False

    @property
    def error(self) -> DesignError:
        return DesignError(self.cause, self.remedy)


def class_object(name: str) -> Unreadable:
    return Unreadable(
        f"it holds a {name} object, which only MATLAB or Octave can read",
        f"With an ss, tf, zpk or frd in sys, save it in MATLAB by: {SAVE_OBJECT} "
        f"or in Octave by: {SAVE_IN_OCTAVE}",
        name in ("ss", "tf", "zpk", "pid", "pidstd", "pid2", "frd", "idss", "idtf", "class"),
    )


def damaged(detail: object) -> DesignError:
    return DesignError(f"it is damaged or cut short ({str(detail)[:100]})", "Save it again.")
