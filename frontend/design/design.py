"""A design, from a file or from Python."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from zedloop.design.document import Document, overridden, read_document, validate
from zedloop.design.loop import Problem, resolve
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace
from zedloop.formats.python_control import to_control

Location = str | PathLike[str]


class Design:
    """The keys of a design file, as arguments. They are checked at once.

    A model may be its table, the text of a `tf`, a python-control system or a function of s. To
    give further keys beside such an object, put it under `model`: {"model": C, "limits": [0, 1]}.
    """

    def __init__(self, **keys: Any) -> None:
        document = {"name": "controller", **{k: v for k, v in keys.items() if v is not None}}
        for key in document.keys() & {"controller", "plant", "antialias"}:
            if not isinstance(model := document[key], Mapping):
                document[key] = {"tf" if isinstance(model, str | int | float) else "model": model}
        period = getattr(document.get("controller", {}).get("model"), "dt", None)
        if period and period is not True:
            document.setdefault("sample_time", period)
        self._fill(document, Path(), "")

    def _fill(self, document: Document, folder: Path, file: str) -> "Design":
        self._document, self._file = document, file
        with self._blamed():
            self._problem = resolve(validate(document), folder.absolute())
        return self

    @property
    def name(self) -> str:
        return self._problem.spec.name

    @property
    def sample_time(self) -> float:
        return self._problem.sample_time

    def updated(self, overrides: Mapping[str, Any]) -> "Design":
        """A copy with dotted keys set, as by --set, or removed by None."""
        with self._blamed():
            document = overridden(self._document, overrides)
        return object.__new__(Design)._fill(document, self._problem.context.folder, self._file)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Errors raised inside name this design's file."""
        with about(file=self._file):
            try:
                yield
            except (np.linalg.LinAlgError, OverflowError, FloatingPointError) as error:
                raise DesignError(
                    f"the design's numbers are beyond float64 ({error})",
                    "Check the units of the models and of the sample time.",
                ) from error

    def __repr__(self) -> str:
        return f"<Design {self.name}, sampled every {self.sample_time:g} s>"


def load(path: Location, overrides: Mapping[str, Any] | None = None) -> Design:
    """Read a design file, with dotted keys set as by --set."""
    with about(file=str(path)):
        document = overridden(read_document(Path(path)), overrides or {})
    return object.__new__(Design)._fill(document, Path(path).parent, str(path))


@contextmanager
def opened(design: Design | Location) -> Iterator[Problem]:
    """The problem of a design or its file, with errors naming that file."""
    if not isinstance(design, Design | str | PathLike):
        raise DesignError(
            f"a {type(design).__name__} is no design", "Give a Design, or a file's path."
        )
    design = design if isinstance(design, Design) else load(design)
    with design._blamed():
        yield design._problem


class Scheduled:
    """A discrete gain-scheduled controller: [x+; z; y] = M [x; w; u], closed by w = Delta z.

    Delta repeats each parameter of `blocks`, less its entry in `offsets`, so many times.
    """

    def __init__(self, model: LFR) -> None:
        self._model = model
        self.M, self.states, self.blocks = model.M, model.states, model.blocks
        self.offsets, self.sample_time = dict(model.offsets), model.sample_time

    def freeze(self, **parameters: float) -> Any:
        """The python-control system that results while the parameters stay at these values."""
        return to_control(self._model.freeze(parameters))


def as_public(model: StateSpace | LFR) -> Any:
    return Scheduled(model) if isinstance(model, LFR) else to_control(model)
