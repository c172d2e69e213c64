"""The discrete controller as a file for MATLAB, Octave, numpy or anything that reads JSON."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR, Model
from zedloop.engine.models.state_space import StateSpace, absorb_delay
from zedloop.formats import limits
from zedloop.formats.output import MARK

Variables = dict[str, Any]
# The free text that a .mat file starts with.
MAT_TEXT = 116


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise DesignError(
            f"the name {path.name!r} gives no format", "End it in .mat, .npz or .json.", "--output"
        )


def exported(model: Model, path: Path) -> bytes:
    """The contents of the file at `path`, in the format that its name gives."""
    variables = _scheduled(model) if isinstance(model, LFR) else _linear(model)
    # `discrete` tells a reader that Ts belongs to the model, and does not merely share its file.
    return _WRITERS[path.suffix.lower()](variables | {"Ts": model.sample_time, "discrete": True})


def _linear(model: StateSpace) -> Variables:
    """A delay is written as states, so that no reader drops it, unless they would be too many."""
    if model.order <= limits.STATES.most:
        model = absorb_delay(model)
    delay = {"InputDelay": float(model.delay_samples)} if model.delay_samples else {}
    return {name: getattr(model, name) for name in "ABCD"} | delay


def _scheduled(model: LFR) -> Variables:
    names = [name for name, _ in model.blocks]
    return {
        "M": model.M,
        "states": model.states,
        "block_names": names,
        "block_sizes": np.array([size for _, size in model.blocks]),
        "block_offsets": np.array([model.offsets.get(name, 0.0) for name in names]),
    }


def _mat(variables: Variables) -> bytes:
    from scipy.io import savemat

    def native(value: Any) -> Any:
        """Names as a cell. Counts as doubles, since MATLAB rounds any sum with an integer."""
        if isinstance(value, list):
            return np.array(value, dtype=object)
        return value if isinstance(value, bool) else np.asarray(value, dtype=np.float64)

    stream: Any = io.BytesIO()
    savemat(stream, {name: native(value) for name, value in variables.items()})
    # scipy puts the date here, and the same design must give the same bytes.
    return (b"MATLAB 5.0 MAT-file. " + MARK).ljust(MAT_TEXT) + bytes(stream.getvalue()[MAT_TEXT:])


def _npz(variables: Variables) -> bytes:
    stream = io.BytesIO()
    np.savez(stream, comment=np.bytes_(MARK), **variables)
    return stream.getvalue()


def _json(variables: Variables) -> bytes:
    def text(value: Any) -> str:
        value = np.asarray(value)
        if value.ndim < 2 or not value.size:
            return json.dumps(value.tolist())
        return "[\n" + ",\n".join(f"    {text(row)}" for row in value) + "\n  ]"

    named = {"comment": MARK.decode(), **variables}
    return ("{\n" + ",\n".join(f'  "{k}": {text(v)}' for k, v in named.items()) + "\n}\n").encode()


_WRITERS: dict[str, Callable[[Variables], bytes]] = {".mat": _mat, ".npz": _npz, ".json": _json}
