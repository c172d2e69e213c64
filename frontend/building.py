"""From a discrete controller to its C, and the rig that will run that C."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from zedloop.codegen.generate import generate
from zedloop.codegen.interface import Interface
from zedloop.codegen.options import CodeOptions, Generated
from zedloop.cosim.rig import Model, Rig
from zedloop.design import entries
from zedloop.design.code import description
from zedloop.design.document import read_document
from zedloop.design.loop import Problem
from zedloop.discretizing import Discretized
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace
from zedloop.formats.text import locate
from zedloop.targets.chips.chip import Chip, described_chip, load_chip


@dataclass(frozen=True, eq=False)
class Built:
    problem: Problem
    discretized: Discretized
    generated: Generated
    options: CodeOptions
    chip: Chip
    rig: Rig


def build(problem: Problem, discretized: Discretized) -> Built:
    code, model = problem.spec.code, discretized.model
    chip = read_chip(code.target, problem.context.folder)
    options = _options(problem, discretized, chip)
    fixed = code.arithmetic in ("q15", "q31")
    generated = _fixed_point(problem, model, options) if fixed else _floating(model, options)
    rig = replace(problem.rig(model), interface=generated.source.interface)
    if fixed and generated.model is not None:
        limits = saturation(problem, rig.interface)
        rig = replace(rig, model=generated.model, limits=limits, own_windup=True)
    return Built(problem, discretized, generated, options, chip, rig)


def read_chip(target: str, folder: Path) -> Chip:
    """A built-in chip by name, or the chip of a .toml file."""
    if not target.lower().endswith(".toml"):
        return load_chip(target)
    with about("code.target"):
        path = locate(target, folder)
    with about(file=str(path)):
        return described_chip(path.stem, read_document(path))


def _floating(model: Model, options: CodeOptions) -> Generated:
    if isinstance(model, StateSpace):
        return generate(model, options)
    from zedloop.codegen.scheduled import generate_scheduled

    return generate_scheduled(model, options)


def _fixed_point(problem: Problem, model: Model, options: CodeOptions) -> Generated:
    if isinstance(model, LFR):
        raise DesignError(
            "a gain-scheduled controller has no fixed-point code",
            'Use "float32", which also runs with no FPU, or make the parameters constants.',
            "code.arithmetic",
        )
    ranges = []
    for key, count in (("input_range", model.inputs), ("output_range", model.outputs)):
        with about(f"code.{key}"):
            if (given := getattr(problem.spec.code, key)) is None:
                raise DesignError(
                    f"{options.arithmetic} needs it",
                    "Set code.input_range and code.output_range to the real values of full scale.",
                )
            ranges.append(entries.per_channel(given, count, positive=True))
    from zedloop.codegen.fixed.generate import generate_fixed

    return generate_fixed(model, options, *ranges)


def saturation(problem: Problem, interface: Interface) -> np.ndarray:
    """Where fixed-point outputs saturate: at the limits, or at full scale."""
    top = interface.full_scale
    full = np.outer(interface.output_scales, [-top, top - 1])
    return full if problem.limits is None else np.clip(problem.limits, full[:, :1], full[:, 1:])


def _options(problem: Problem, discretized: Discretized, chip: Chip) -> CodeOptions:
    spec, code, safe = problem.spec, problem.spec.code, None
    if code.safe_output is not None:
        with about("code.safe_output"):
            safe = entries.per_channel(code.safe_output, discretized.model.outputs)
            if not code.guard or code.arithmetic in ("q15", "q31"):
                raise DesignError(
                    "only the guard of float code uses it", "Remove it, or keep the guard."
                )
            low, high = (-3e38, 3e38) if problem.limits is None else problem.limits.T
            if np.any((safe < low) | (safe > high)):
                raise DesignError("it lies outside controller.limits", "Move it inside.")
    return CodeOptions(
        name=spec.name,
        arithmetic=code.arithmetic,
        tolerance=code.tolerance,
        guard=code.guard,
        limits=problem.limits,
        safe_output=safe,
        fused=code.arithmetic in chip.fused,
        description=description(problem, discretized),
    )
