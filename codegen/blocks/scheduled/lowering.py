"""Choosing which sums of a gain-scheduled block to compensate, and lowering it."""

import math

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import FloatEmitter
from zedloop.codegen.arithmetic.floating.rounding import Rounding
from zedloop.codegen.arithmetic.realization import SLOW
from zedloop.codegen.blocks.floating.lowering import out_of_tolerance, with_rounding
from zedloop.codegen.blocks.kernel import Locals, LoweredBlock, block_kernel
from zedloop.codegen.blocks.scheduled.dynamics import Equations, dynamics, equations
from zedloop.codegen.blocks.scheduled.rounding import scheduled_rounding
from zedloop.codegen.interface import Interface
from zedloop.codegen.options import CodeOptions
from zedloop.engine.antiwindup.rest import scheduled_rest
from zedloop.engine.antiwindup.scheduled import scheduled_windup
from zedloop.engine.arrays import AnyArray
from zedloop.engine.blocks import Block
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import describe, ends, grid
from zedloop.engine.models.scheduled.lfr import LFR, require_well_posed

# A state always has a compensated sum if, somewhere in the box, it retains this fraction of its
# value for about this many samples. Any integrator does.
RETAINED, MEMORY = 0.02, 1000


def lower_scheduled(
    block: Block, model: LFR, interface: Interface, options: CodeOptions
) -> LoweredBlock:
    if not model.ranges:
        raise DesignError("the controller has no parameters", "Give it as a plain model.")
    require_well_posed(model)
    own, code = Locals(interface), FloatEmitter(interface.format, options.fused)
    step, compensated, rounding = _choose(model, own, code, options)
    windup = scheduled_windup(model, block.limited)
    rest, bumpless = scheduled_rest(model) if model.states else (None, True)
    if np.abs(ends(model.ranges)).max() >= rounding.ceiling(code.format):
        raise out_of_tolerance(math.inf, options)

    warnings = []
    if windup.weak:
        warnings.append(f"The anti-windup is slow or idle near {describe(windup.weak)}.")
    if not bumpless:
        warnings.append(
            f"{options.name}_reset() is free of a bump only in the middle of the parameters' "
            "ranges: somewhere in them the state loses its hold on the output."
        )
    written = dynamics(step, compensated, windup, rest, own, code)
    # Even a model that is stable at every point can grow when the parameters move.
    kernel = block_kernel(block, interface, written, may_overflow=model.states > 0)
    solved = "with pivoting" if step.pivoting else "in a fixed order"
    form = f"LFR with Delta of size {step.size}, solved {solved}"
    return with_rounding(block, kernel, form, rounding, options, *warnings)


def _choose(
    model: LFR, own: Locals, code: FloatEmitter, options: CodeOptions
) -> tuple[Equations, AnyArray, Rounding]:
    """Compensate the slow states alone or, if that is not enough, all that are in delta form."""
    n = model.states
    if np.abs(np.append(model.M, ends(model.ranges))).max() >= float(np.finfo(code.format).max):
        raise out_of_tolerance(math.inf, options)
    delta_A = model.closed(grid(*ends(model.ranges), 65))[:, :n, :n] - np.eye(n)
    # Off the real axis, so that the point is no pole of an unstable controller.
    point = np.exp(0.5j) / MEMORY
    retained = np.abs(point * np.linalg.inv(point * np.eye(n) - delta_A).diagonal(0, 1, 2))
    slow = retained.max(axis=0) > RETAINED
    delta = slow | (np.abs(model.M.diagonal()[:n] - 1) < SLOW)
    step, tried = equations(model, delta, own.inputs, own, code), []
    for compensated in (slow, delta) if np.any(delta != slow) else (slow,):
        rounding, worst = scheduled_rounding(model, step, compensated, own, code.format)
        if rounding.fits(code.format):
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
