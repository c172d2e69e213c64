"""Choosing the cheapest floating-point realisation that keeps within the tolerance."""

import math
from dataclasses import replace

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import FloatEmitter, rounded
from zedloop.codegen.arithmetic.floating.rounding import ReferenceResponse, Rounding
from zedloop.codegen.arithmetic.realization import INTEGRATOR, Realization, realizations
from zedloop.codegen.blocks.floating.dynamics import looped, unrolled
from zedloop.codegen.blocks.kernel import Dynamics, Locals, LoweredBlock, block_kernel
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.passes import count_operations
from zedloop.codegen.kernel import Kernel
from zedloop.codegen.options import CodeOptions
from zedloop.engine.antiwindup.gain import Windup, antiwindup
from zedloop.engine.antiwindup.rest import resting_state
from zedloop.engine.arrays import Array
from zedloop.engine.blocks import Block
from zedloop.engine.errors import DesignError
from zedloop.engine.models.modes import growth
from zedloop.engine.models.state_space import StateSpace

# The rounding error is an estimate, so a cheaper realisation is taken only if this multiple of its
# error is within the tolerance.
SAFETY = 2.0
# Failing that, the cheapest is taken whose error is within this multiple of the least.
AS_ACCURATE = 1.2


def lower_floating(
    block: Block, model: StateSpace, interface: Interface, options: CodeOptions
) -> LoweredBlock:
    realization, rounding = _choose(model, interface, options)
    exact, real = realization.model(), interface.format
    windup = antiwindup(exact, block.limited)
    steady = (
        None if windup.steady is None else rounded(windup.steady * block.limited[:, None], real)
    )
    windup = Windup(rounded(windup.gain, real), steady)
    growths = growth(np.linalg.eigvals(model.delta_A), sampled=True)
    # The guard's ceiling allows for one integrator, but not for two, nor for a mode that grows.
    may_overflow = bool(np.sum(growths > -INTEGRATOR) > 1 or np.any(growths > 1e-12))
    eager = options.fused and not (may_overflow or windup.gain.any())
    rest = rounded(resting_state(exact), real)
    dynamics = _dynamics(realization, windup, rest, interface, options, eager)
    kernel = block_kernel(block, interface, dynamics, may_overflow)
    form = realization.form + (" with compensated sums" if kernel.compensated else "")
    return with_rounding(block, kernel, form, rounding, options)


def _dynamics(
    r: Realization,
    windup: Windup,
    rest: Array,
    interface: Interface,
    options: CodeOptions,
    eager: bool = False,
) -> Dynamics:
    r, code = r.rounded(interface.format), FloatEmitter(interface.format, options.fused)
    if r.is_large:
        return looped(r, windup, rest, Locals(interface), code)
    return unrolled(r, windup, rest, Locals(interface), code, eager)


def _choose(
    model: StateSpace, interface: Interface, options: CodeOptions
) -> tuple[Realization, Rounding]:
    def cost(r: Realization) -> tuple[int, int]:
        no_windup, no_reset = Windup(np.zeros((r.states, r.outputs))), np.zeros((r.states, 1))
        bare = _dynamics(r, no_windup, no_reset, interface, options)
        count = count_operations([*bare.output, *bare.update])
        return count.total, -count.fused

    reference, tried = ReferenceResponse(model), {}
    for r in sorted(realizations(model), key=cost):
        rounding = reference.measure(r.rounded(interface.format), interface.format)
        if rounding.fits(interface.format):
            if SAFETY * rounding.early <= options.allowed_error:
                return r, rounding
            tried[r] = rounding
    for limit in (options.allowed_error, options.refused_error):
        if within := [r for r in tried if tried[r].error <= limit]:
            least = min(tried[r].early for r in within)
            return next((r, tried[r]) for r in within if tried[r].early <= AS_ACCURATE * least)
    raise out_of_tolerance(min((each.error for each in tried.values()), default=math.inf), options)


def with_rounding(
    block: Block, kernel: Kernel, form: str, rounding: Rounding, options: CodeOptions, *notes: str
) -> LoweredBlock:
    """A floating-point kernel with what follows from its rounding. `notes` are further warnings."""
    error, kernel = rounding.error, replace(kernel, ceiling=rounding.ceiling(options.arithmetic))
    accuracy = f"{options.arithmetic}; rounding error up to about {error:.0e} of the output's peak"
    if error > options.allowed_error:
        refusal = out_of_tolerance(error, options)
        warning = f"By estimate, {refusal.cause}. `zedloop check` measures it. {refusal.remedy}"
        notes = (warning, *notes)
    return LoweredBlock(block, kernel, accuracy, form, error, notes)


def out_of_tolerance(best: float, options: CodeOptions) -> DesignError:
    """The refusal when `best` is the least rounding error of any realisation."""
    wider = ['set code.arithmetic = "float64"'] if options.arithmetic == "float32" else []
    if math.isinf(best):
        remedy = ", or ".join([*wider, "rescale the controller's units"])
        cause = f"the controller's gains overflow {options.arithmetic}"
        return DesignError(cause, f"To mend it, {remedy}.", "code.arithmetic")
    remedies = [*wider, f"raise code.tolerance to {1.5 * best:.0e}", "damp the sharpest resonance"]
    return DesignError(
        f"no realisation in {options.arithmetic} keeps rounding within {options.allowed_error:g} "
        f"of the output's peak; the best reaches {best:.1e}",
        f"To mend it, {', or '.join(remedies)}.",
        "code.tolerance",
    )
