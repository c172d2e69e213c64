"""A model's `file`, turned into the keys that a design would hold, with its timing checked."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zedloop.design.entries import check_orders
from zedloop.design.schema import LfrSpec, MatrixFileSpec, ModelSpec
from zedloop.engine.arrays import Array
from zedloop.engine.blocks import AnyModel
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.models.transfer_matrix import minimal_paths, with_path_delays
from zedloop.formats import limits
from zedloop.formats.find_model import find_model
from zedloop.formats.folder import Folder, inside
from zedloop.formats.recordings import read_response
from zedloop.formats.saved_model import SavedModel, saved_period
from zedloop.formats.values import CellArray, as_array, as_lists, as_number, names_in, select
from zedloop.formats.variables import read_variables, text_matrix

# Two sample times count as equal if they agree to single precision.
SAME_PERIOD = 1e-6
# Repeated poles at z = 1 come out of an eigensolver this far from it.
NEAR_CIRCLE = 1e-3


def read_matrix(spec: MatrixFileSpec, folder: Folder) -> Any:
    """One key's value, from a file of its own or from one variable of a file."""
    path, data = folder.read(spec.file)
    with inside(path):
        root = read_variables(path, data, spec.decimal)
        if isinstance(root, str):
            _refuse_unused(spec, "variable")
            return as_lists(text_matrix(root, spec.decimal))
        value = select(root, spec.variable or "")[-1]
        if isinstance(value, dict) and len(value) == 1:
            (value,) = value.values()
        if isinstance(value, dict):
            raise DesignError(f"it holds {names_in(value)}", "Name one of them in variable.")
        return as_lists(value)


def saved_matrix(spec: ModelSpec, folder: Folder) -> Any:
    """The file's A, if its model has one."""
    root = read_variables(*folder.read(spec.file or ""), spec.decimal)
    saved = None if isinstance(root, str) else find_model(root, spec.variable)
    return as_lists(saved.parts["A"]) if saved and saved.form == "matrices" else None


def read_file(
    spec: ModelSpec, folder: Folder, sample_time: float, build: Callable[[ModelSpec], AnyModel]
) -> AnyModel:
    """`build` makes a model from keys, as it would if they stood in the design."""
    path, data = folder.read(spec.file or "")
    with inside(path):
        root, units = read_variables(path, data, spec.decimal), tuple(spec.units or ())
        if isinstance(root, str):
            _refuse_unused(spec, "variable", "discrete")
            return read_response(root, tuple(spec.columns or ()), units, spec.decimal)
        saved = find_model(root, spec.variable)
        _refuse_unused(spec, "columns")
        if saved.form != "response":
            _refuse_unused(spec, "units")
        saved.check_time_unit()
        discrete = _is_discrete(saved, spec, sample_time)
        if saved.form in ("scheduled", "lfr"):
            model = build(ModelSpec(lfr=_lfr(saved), discrete=discrete))
        elif saved.form != "response":
            model = build(ModelSpec(**saved.coefficients(), discrete=discrete))
        elif discrete:
            raise DesignError("the frequency response is a sampled one", "Give a continuous one.")
        else:
            model = saved.response(units)
        if "discrete" not in spec.model_fields_set and "discrete" not in saved.parts:
            _refuse_ambiguous_domain(saved, model, discrete)
        period = sample_time if discrete else None
        return _delayed(model, saved.delays(model.outputs, model.inputs, period))


def _refuse_unused(spec: ModelSpec | MatrixFileSpec, *keys: str) -> None:
    for key in keys:
        if getattr(spec, key):
            raise DesignError(f"{key} does not apply to what this file holds", f"Remove {key}.")


def _is_discrete(saved: SavedModel, spec: ModelSpec, sample_time: float) -> bool:
    """What the design and the file say, which must agree, as must their sample times."""
    period = saved_period(saved.parts.get("Ts"))
    marked = as_number(saved.parts.get("discrete"), "discrete")
    said = spec.discrete if "discrete" in spec.model_fields_set else None
    own = bool(marked) if marked is not None else None if period is None else period != 0
    if saved.is_loose and marked is None and said is False:
        own = None  # then the sample time is a variable that merely shares the file
    if None not in (own, said) and own != said:
        raise DesignError(
            f"its model is {'discrete' if own else 'continuous'}, but the design says "
            f"discrete = {str(said).lower()}",
            "Remove that key, or correct the file.",
        )
    if not (said or own):
        return False
    period = saved_period(saved.outer_period) if period is None else period
    if period and period > 0 and not math.isclose(period, sample_time, rel_tol=SAME_PERIOD):
        remedy = "Make them equal, or give the continuous model."
        if saved.is_loose and said is None:
            remedy += " If it is that already, set discrete = false."
        raise DesignError(
            f"its sample time is {period:.9g} s, but sample_time is {sample_time:.9g} s", remedy
        )
    return True


def _refuse_ambiguous_domain(saved: SavedModel, model: AnyModel, discrete: bool) -> None:
    """A workspace often holds the intended Ts beside a continuous model, so Ts alone is no proof.

    The model is taken for discrete only if its poles lie in the unit disc, some with Re > 0.
    """
    loose = saved.is_loose and discrete
    outside = "Ts" not in saved.parts and saved_period(saved.outer_period)
    if not (loose or outside) or not isinstance(model, StateSpace) or not model.states:
        return
    poles = model.poles()
    looks_sampled = np.abs(poles).max() <= 1 + NEAR_CIRCLE and poles.real.max() > NEAR_CIRCLE
    if looks_sampled != discrete:
        raise DesignError(
            "it holds a sample time, but the model may be in s or in z",
            "Set discrete = true or discrete = false.",
        )


def _lfr(saved: SavedModel) -> LfrSpec:
    parts = saved.parts
    try:
        if saved.form == "lfr":
            table = dict(parts["lfr"])
            names, sizes = ([block[i] for block in table["blocks"]] for i in (0, 1))
        else:
            given = parts["block_names"]
            names = given.items if isinstance(given, CellArray) else given
            names = names.split() if isinstance(names, str) else list(names)
            sizes = list(as_array(parts["block_sizes"], "block_sizes").ravel())
            offsets = as_array(parts.get("block_offsets", [0] * len(names)), "block_offsets")
            table = {
                "M": as_lists(parts["M"]),
                "states": as_number(parts["states"], "states"),
                "offsets": dict(zip(names, offsets.ravel().tolist(), strict=True)),
            }
        counts = [int(n) if n == int(n) else n for n in (table["states"], *sizes)]
        blocks = list(zip(names, counts[1:], strict=True))
        return LfrSpec.model_validate(table | {"states": counts[0], "blocks": blocks})
    except DesignError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError):
        raise DesignError(
            "its scheduled model is not whole",
            "Give M, states, and a name and a size for each block, as `zedloop export` does.",
        ) from None


def _delayed(model: AnyModel, delays: Array) -> AnyModel:
    if not delays.any():
        return model
    if not isinstance(model, LFR) and not np.ptp(delays):
        return replace(model, delay=model.delay + float(delays.max()))
    if not isinstance(model, StateSpace):
        raise DesignError("this kind of model cannot hold these delays", "Give one, as delay.")
    limits.ENTRIES.check(delays.size)
    limits.PATH_STATES.check(model.states * delays.size)
    paths = minimal_paths(model)
    if model.sample_time:  # each path's delay beyond the least becomes states
        extra = np.rint((delays - delays.min()) / model.sample_time)
        check_orders(([[path.states for path in row] for row in paths] + extra).ravel().tolist())
    return with_path_delays(paths, delays)
