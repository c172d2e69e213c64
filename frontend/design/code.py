"""The [code] table, and the design in words for the comment at the head of the C."""

import re

import numpy as np

from zedloop.codegen.options import CodeOptions
from zedloop.design import entries
from zedloop.design.context import Context
from zedloop.design.schema import ControllerSpec, DesignSpec
from zedloop.engine.arrays import Array
from zedloop.engine.blocks import AnyModel
from zedloop.engine.errors import DesignError, about
from zedloop.engine.loop import Loop
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.text import duration_text
from zedloop.formats.folder import Folder
from zedloop.formats.toml import parse_toml
from zedloop.targets.chips.chip import Chip, described_chip, load_chip

# A model's keys are quoted in the header only while they are short enough to read.
MOST_QUOTED = 400


def read_chip(target: str, folder: Folder) -> Chip:
    """A built-in chip by name, or the chip of a .toml file."""
    if not target.lower().endswith(".toml"):
        return load_chip(target)
    with about("code.target"):
        path, data = folder.read(target)
    with about(file=str(path)):
        return described_chip(path.stem, parse_toml(data))


def read_code_options(spec: DesignSpec, context: Context, loop: Loop, chip: Chip) -> CodeOptions:
    table, diagram = spec.code, loop.diagram
    is_fixed_point = table.arithmetic in ("q15", "q31")

    def ranges(key: str, count: int) -> Array | None:
        if not is_fixed_point or (given := getattr(table, key)) is None:
            return None
        with about(f"code.{key}"):
            return entries.per_channel(given, count, positive=True)

    safe = None
    if table.safe_output is not None:
        with about("code.safe_output"):
            safe = entries.per_channel(table.safe_output, loop.commands)
            if not table.guard or is_fixed_point:
                raise DesignError(
                    "only the guard of float code uses it", "Remove it, or keep the guard."
                )
            low, high = (-3e38, 3e38) if diagram.limits is None else diagram.limits.T
            if np.any((safe < low) | (safe > high)):
                raise DesignError("it lies outside controller.limits", "Move it inside.")
    return CodeOptions(
        name=spec.name,
        arithmetic=table.arithmetic,
        tolerance=table.tolerance,
        guard=table.guard,
        safe_output=safe,
        fused=table.arithmetic in chip.fused,
        input_range=ranges("input_range", len(diagram.inputs)),
        output_range=ranges("output_range", loop.commands),
        description={
            "Controller": _describe_model(spec.controller, context, diagram.block.design),
            "Input": _describe_input(spec.controller, loop),
        },
    )


def _describe_model(table: ControllerSpec, context: Context, model: AnyModel) -> str:
    keys = ("tf", "num", "den", "zeros", "poles", "gain", "A", "B", "C", "D")
    given = {key: entries.listed(getattr(table, key)) for key in keys}
    given |= table.pid.model_dump(exclude_unset=True) if table.pid else {}
    text = ", ".join(f"{key} = {value}" for key, value in given.items() if value is not None)
    text = text.removeprefix("tf = ").replace("'", "")
    words = set(re.findall(r"[^\W\d]\w*", text))
    if used := [f"{name} = {x:.10g}" for name, x in context.constants.items() if name in words]:
        text += f", where {', '.join(used)}"
    in_a_file = any(hasattr(value, "file") for value in given.values())
    if table.delays or table.E is not None or in_a_file or not 0 < len(text) <= MOST_QUOTED:
        kind = (
            "a frequency response" if isinstance(model, FrequencyModel) else f"order {model.states}"
        )
        text = f"{kind}, with {model.inputs} input(s) and {model.outputs} output(s)"
    return f"{text}, delayed by {duration_text(table.delay)}" if table.delay else text


def _describe_input(table: ControllerSpec, loop: Loop) -> str:
    if table.references is not None or (table.pid is not None and table.pid.is_weighted):
        tracked = [0] if table.references is None else table.references
        return f"the reference for each of the plant's outputs {tracked}, then every measurement"
    if loop.plant is None:
        return "the signal to filter or, in a loop, the reference less the measurement"
    if table.feedback == "positive":
        return "the measurement less the reference"
    return "the reference less the measurement"
