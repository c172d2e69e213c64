"""A model's `file`, turned into the keys that a design would hold, with its timing checked."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from zedloop.design import recordings
from zedloop.design.grids import with_delays
from zedloop.design.schema import LfrSpec, MatrixFileSpec, ModelSpec, TableFileSpec
from zedloop.engine.blocks import AnyModel
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import Array, StateSpace
from zedloop.formats.folder import Folder, inside
from zedloop.formats.headings import UNITS, given_units, unit_named
from zedloop.formats.quantities import seconds
from zedloop.formats.saved import FORMS, Saved, as_array, as_lists, find_model
from zedloop.formats.text import shown
from zedloop.formats.values import Cell
from zedloop.formats.variables import listing, read_variables, select, text_matrix

# Sample times agree if they do to the digits of single precision.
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
            raise DesignError(f"it holds {listing(value)}", "Name one of them in variable.")
        return as_lists(value)


def saved_matrix(spec: ModelSpec, folder: Folder) -> Any:
    """The file's A, if its model has one."""
    root = read_variables(*folder.read(spec.file or ""), spec.decimal)
    saved = None if isinstance(root, str) else find_model(root, spec.variable)
    return as_lists(saved.parts["A"]) if saved and saved.form == "matrices" else None


def read_file(
    spec: ModelSpec, folder: Folder, sample_time: float, build: Callable[[ModelSpec], AnyModel]
) -> AnyModel:
    path, data = folder.read(spec.file or "")
    with inside(path):
        root = read_variables(path, data, spec.decimal)
        if isinstance(root, str):
            _refuse_unused(spec, "variable", "discrete")
            return _response(root, tuple(spec.columns or ()), tuple(spec.units or ()), spec.decimal)
        saved = find_model(root, spec.variable)
        _refuse_unused(spec, "columns", *["units"] * (saved.form != "response"))
        if (unit := _text(saved, "TimeUnit")) and unit_named(unit) != "s":
            raise DesignError(
                f"its time is in {shown(unit)}", "Convert it in MATLAB: chgTimeUnit(sys, 'seconds')"
            )
        discrete = _is_discrete(saved, spec, sample_time)
        if saved.form == "response":
            model: AnyModel = _saved_response(saved, spec, discrete)
        else:
            model = build(_table(saved, discrete))
        if "discrete" not in spec.model_fields_set and "discrete" not in saved.parts:
            _refuse_doubt(saved, model, discrete)
        return _delayed(model, _delays(saved, model, sample_time if discrete else None))


@lru_cache(maxsize=4)
def _response(
    text: str, columns: tuple[Any, ...], units: tuple[str, ...], decimal: Any
) -> AnyModel:
    table = TableFileSpec(columns=list(columns), units=list(units), decimal=decimal)
    return recordings.read_response(text, table)


def _refuse_unused(spec: ModelSpec | MatrixFileSpec, *keys: str) -> None:
    for key in keys:
        if getattr(spec, key):
            raise DesignError(f"{key} does not apply to what this file holds", f"Remove {key}.")


def _text(saved: Saved, name: str) -> str:
    value = as_lists(saved.parts.get(name, ""))
    return value.strip() if isinstance(value, str) else ""


def _number(value: Any, name: str) -> float | None:
    array = as_array([] if value is None else value, name)
    if array.size > 1:
        raise DesignError(f"{name} has {array.size} entries", "Give one number.")
    return float(array.item()) if array.size else None


def _period(value: Any) -> float | None:
    """0 if continuous, and -1 if sampled at an unstated rate, which python-control calls True."""
    if value is True or (isinstance(value, np.ndarray) and value.dtype == bool and value.any()):
        return -1.0
    if isinstance(value, str):
        return seconds(value, rates=True)
    period = _number(value, "the sample time")
    if period is not None and period < 0 and period != -1:
        # Octave's control package marks a static gain, which is both, by -2.
        if period == -2:
            return None
        raise DesignError(f"its sample time is {period:g}", "Give 0 or more.")
    return period


def _is_discrete(saved: Saved, spec: ModelSpec, sample_time: float) -> bool:
    period = _period(saved.parts.get("Ts"))
    marked = _number(saved.parts.get("discrete"), "discrete")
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
    discrete = bool(said or own)
    if discrete and period is None:
        period = _period(saved.outer_period)
    if (
        discrete
        and period
        and period > 0
        and not math.isclose(period, sample_time, rel_tol=SAME_PERIOD)
    ):
        raise DesignError(
            f"its sample time is {period:.9g} s, but sample_time is {sample_time:.9g} s",
            "Make them equal, or give the continuous model."
            + " If it is that already, set discrete = false." * (saved.is_loose and said is None),
        )
    return discrete


def _refuse_doubt(saved: Saved, model: AnyModel, discrete: bool) -> None:
    """A workspace often holds the intended Ts beside a continuous model, so Ts alone is no proof.

    Poles that lie in the unit disc, some of them right of the axis, are those of a sampled model.
    """
    loose = saved.is_loose and discrete
    outside = "Ts" not in saved.parts and _period(saved.outer_period)
    if not (loose or outside) or not isinstance(model, StateSpace) or not model.states:
        return
    poles = model.poles()
    looks_sampled = np.abs(poles).max() <= 1 + NEAR_CIRCLE and poles.real.max() > NEAR_CIRCLE
    if looks_sampled != discrete:
        raise DesignError(
            "it holds a sample time, but the model may be in s or in z",
            "Set discrete = true or discrete = false.",
        )


def _table(saved: Saved, discrete: bool) -> ModelSpec:
    parts = saved.parts
    if saved.form in ("scheduled", "lfr"):
        return ModelSpec(lfr=_lfr(saved), discrete=discrete)
    keys = {
        key: as_lists(parts[key]) for group in FORMS[saved.form] for key in group if key in parts
    }
    for key in ("D", "E"):
        if keys.get(key) == []:  # MATLAB's way to leave it out
            del keys[key]
    if saved.form == "polynomials" and _text(saved, "Variable").endswith("^-1"):
        keys["num"], keys["den"] = _in_powers_of_z(keys["num"], keys["den"])
    if any(isinstance(value, dict) for value in keys.values()):
        raise DesignError("a part of the model is a struct", "Save it as numbers.")
    return ModelSpec(**keys, discrete=discrete)


def _in_powers_of_z(num: Any, den: Any) -> tuple[Any, Any]:
    """From rising powers of 1/z: the shorter polynomial lacks its last coefficients."""
    num, den = (each if isinstance(each, list) else [each] for each in (num, den))
    if any(isinstance(each, list) for each in num + den):
        if len(num) != len(den):
            raise DesignError(
                "num and den in z^-1 differ in shape", "Save both as rows, or as cells."
            )
        pairs = [_in_powers_of_z(*pair) for pair in zip(num, den, strict=True)]
        return [b for b, _ in pairs], [a for _, a in pairs]
    return num + [0.0] * (len(den) - len(num)), den + [0.0] * (len(num) - len(den))


def _lfr(saved: Saved) -> LfrSpec:
    parts = saved.parts
    try:
        if saved.form == "lfr":
            table = dict(parts["lfr"])
            names, sizes = ([block[i] for block in table["blocks"]] for i in (0, 1))
        else:
            given = parts["block_names"]
            names = given.items if isinstance(given, Cell) else given
            names = names.split() if isinstance(names, str) else list(names)
            sizes = list(as_array(parts["block_sizes"], "block_sizes").ravel())
            offsets = as_array(parts.get("block_offsets", [0] * len(names)), "block_offsets")
            table = {
                "M": as_lists(parts["M"]),
                "states": _number(parts["states"], "states"),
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


def _saved_response(saved: Saved, spec: ModelSpec, discrete: bool) -> FrequencyModel:
    parts = saved.parts
    if discrete:
        raise DesignError("the frequency response is a sampled one", "Give a continuous one.")
    if not parts.keys() & {"frequency", "omega"}:
        raise DesignError("it has a response but no frequencies", "Save them as frequency.")
    stated = _text(saved, "FrequencyUnit").replace("cycles/TimeUnit", "Hz").replace("TimeUnit", "s")
    stated = "rad/s" if "omega" in parts else stated
    units = {
        *given_units([stated] * bool(stated), "frequency"),
        *given_units(spec.units, "frequency"),
    }
    if len(units) != 1:
        raise DesignError(
            "units contradicts the file" if units else "its frequencies have no unit",
            'Set units = "Hz" or units = "rad/s".',
        )
    omega = as_array(parts.get("omega", parts.get("frequency")), "frequency").ravel()
    response = as_array(parts["response"], "response", complex)
    if not response.imag.any():
        raise DesignError("its response is real, as a magnitude is", "Save the complex response.")
    # MATLAB and python-control both keep the frequencies along the last axis.
    response = np.moveaxis(response, 2, 0) if response.ndim == 3 else response.squeeze()
    return recordings.measured(omega * UNITS[units.pop()][1], response)


def _delays(saved: Saved, model: AnyModel, period: float | None) -> Array:
    """Seconds from each input to each output. MATLAB counts discrete delays in samples."""
    p, m = model.outputs, model.inputs
    if as_array(saved.parts.get("InternalDelay", 0.0), "InternalDelay").any():
        raise DesignError("its model has internal delays", "Write it as tf, with exp(-T s).")
    total = np.zeros((p, m))
    shapes = {"InputDelay": (1, m), "OutputDelay": (p, 1), "IODelay": (p, m), "delay": (1, m)}
    for name, shape in shapes.items():
        given = saved.parts.get(name, 0.0)
        if isinstance(given, str) and name == "delay":
            given = seconds(given)
        delays = as_array(given, name)
        if not delays.any():
            continue
        fits = delays.size == math.prod(shape) and (1 in shape or delays.shape == shape)
        if delays.min() < 0 or not (fits or delays.size == 1):
            raise DesignError(
                f"{name} is negative, or does not fit {m} input(s) and {p} output(s)",
                "Correct it in the file.",
            )
        if period and name != "delay" and np.any(delays % 1):
            raise DesignError(
                f"{name} is no whole number, but a discrete model's counts samples",
                "Give it in samples.",
            )
        size = period if period and name != "delay" else 1.0
        total += size * (delays.reshape(shape) if fits else delays.item())
    return total


def _delayed(model: AnyModel, delays: Array) -> AnyModel:
    if not delays.any():
        return model
    if not isinstance(model, LFR) and not np.ptp(delays):
        return replace(model, delay=model.delay + float(delays.max()))
    if not isinstance(model, StateSpace):
        raise DesignError("this kind of model cannot hold these delays", "Give one, as delay.")
    return with_delays(model, delays)
