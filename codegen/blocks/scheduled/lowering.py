"""A discrete gain-scheduled controller as C."""

import math
from dataclasses import replace

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.arithmetic.floating.rounding import Rounding
from zedloop.codegen.arithmetic.realization import SLOW
from zedloop.codegen.blocks.floating.lowering import (
    HEADROOM,
    input_ceiling,
    out_of_tolerance,
    rounding_warnings,
)
from zedloop.codegen.blocks.scheduled.dynamics import Equations, equations, kernel
from zedloop.codegen.blocks.scheduled.rounding import scheduled_rounding
from zedloop.codegen.c_printer import print_program
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.nodes import count_operations
from zedloop.codegen.options import CodeOptions, Generated
from zedloop.codegen.scheduled_code import Code
from zedloop.codegen.wrapper import Ports, Setting, wrap
from zedloop.engine.antiwindup.rest import scheduled_rest
from zedloop.engine.antiwindup.scheduled import scheduled_windup
from zedloop.engine.discretize.methods import analysis_only
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import describe, ends, grid
from zedloop.engine.models.scheduled.lfr import LFR, require_well_posed
from zedloop.engine.models.state_space import AnyArray

# A state always has a compensated sum if, somewhere in the box, it keeps this share of its value
# for about this many samples. Any integrator does.
KEPT, MEMORY = 0.02, 1000


def generate_scheduled(model: LFR, options: CodeOptions) -> Generated:
    sample_time = _checked(model, options)
    counts = (model.inputs, model.outputs, len(model.ranges))
    interface = Interface(options.name, *counts, options.arithmetic)
    ports, code = Ports.of(interface), Code(Sums(interface.c_type, options.fused))
    step, compensated, rounding = _choose(model, interface, code, options)
    windup = scheduled_windup(model, options.limited(model.outputs))
    rest, bumpless = scheduled_rest(model) if model.states else (None, True)

    plan = step.solve.plan
    pivoting = any(block.pivoting for block in plan)
    form = f"LFR with Delta of size {len(step.solve.w)}, solved "
    form += "with pivoting" if pivoting else "in a fixed order"
    listed = (
        f"p[{k}] is {name}, from {low:.9g} to {high:.9g}"
        for k, (name, (low, high)) in enumerate(model.ranges.items())
    )
    facts = {
        "Parameters": "; ".join(listed),
        "Realisation": f"{form}; order {model.states}",
        "Arithmetic": f"{options.arithmetic}; rounding error up to about {rounding.error:.0e} "
        "of the output's peak",
    }
    warnings = list(rounding_warnings(rounding.error, options))
    if windup.weak:
        warnings.append(f"The anti-windup is slow or idle near {describe(windup.weak)}.")
    if not bumpless:
        warnings.append(
            f"{options.name}_reset() is free of a bump only in the middle of the parameters' "
            "ranges: somewhere in them the state loses its hold on the output."
        )
    setting = Setting(
        interface,
        sample_time,
        input_ceiling(rounding.gain, interface),
        # Even a model that is stable at every point can grow when the parameters move.
        may_overflow=model.states > 0,
        ranges=list(model.ranges.values()),
    )
    if np.abs(setting.ranges).max() >= setting.ceiling:
        raise out_of_tolerance(math.inf, options)
    arithmetic = kernel(step, compensated, windup, rest, ports, code)
    program = wrap(replace(arithmetic, facts=facts), setting, options)
    details = {
        "delta_size": len(step.solve.w),
        "delta_blocks": [len(block.channels) for block in plan],
        "delta_operations": count_operations(step.solve.body).total,
        "pivoting": pivoting,
    }
    source = print_program(program, options.description)
    operations = count_operations(program.step.body)
    return Generated(source, form, operations, rounding.error, None, details, tuple(warnings))


def _checked(model: LFR, options: CodeOptions) -> float:
    if model.ahead:
        raise analysis_only("first-zero-hold")
    if model.sample_time is None:
        raise DesignError("the controller is continuous", "Discretise it first.")
    if not model.ranges:
        raise DesignError("the controller has no parameters", "Give it as a plain model.")
    if options.arithmetic not in ("float32", "float64"):
        raise DesignError(
            f"a gain-scheduled controller cannot be written in {options.arithmetic}",
            "Choose float32 or float64.",
            "code.arithmetic",
        )
    require_well_posed(model)
    return model.sample_time


def _choose(
    model: LFR, interface: Interface, code: Code, options: CodeOptions
) -> tuple[Equations, AnyArray, Rounding]:
    """Compensated sums for the slow states alone or, if that is not enough, for all that gain."""
    n, ports = model.states, Ports.of(interface)
    largest = float(np.finfo(interface.dtype.str).max)
    if np.abs(np.append(model.M, ends(model.ranges))).max() >= largest:
        raise out_of_tolerance(math.inf, options)
    rates = model.closed(grid(*ends(model.ranges), 65))[:, :n, :n] - np.eye(n)
    # Off the real axis, so that the point is no pole of an unstable controller.
    point = np.exp(0.5j) / MEMORY
    kept = np.abs(point * np.linalg.inv(point * np.eye(n) - rates).diagonal(0, 1, 2)).max(axis=0)
    slow = kept > KEPT
    delta = slow | (np.abs(model.M.diagonal()[:n] - 1) < SLOW)
    step = equations(model, delta, ports.inputs, ports, code)
    tried = []
    for compensated in [slow] + [delta] * bool(np.any(delta != slow)):
        rounding, worst = scheduled_rounding(model, step, compensated, ports, interface.dtype)
        if rounding.gain < largest / HEADROOM**3:
            tried.append((rounding, compensated, worst))
            if rounding.early <= options.allowed_error:
                break
    if not tried:
        raise out_of_tolerance(math.inf, options)
    rounding, compensated, worst = min(tried, key=lambda each: each[0].error)
    if rounding.error > options.refused_error:
        refusal = out_of_tolerance(rounding.error, options)
        raise DesignError(f"{refusal.cause}, at {describe(worst)}", refusal.remedy, refusal.key)
    return step, compensated, rounding
