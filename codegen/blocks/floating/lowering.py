"""A discrete LTI controller as C: the cheapest realisation that keeps within the tolerance."""

import math
from dataclasses import replace

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.arithmetic.floating.rounding import Rounding, Yardstick
from zedloop.codegen.arithmetic.realization import INTEGRATOR, Realization, realizations
from zedloop.codegen.blocks.floating.dynamics import Extras, lower
from zedloop.codegen.c_printer import print_program
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.nodes import count_operations
from zedloop.codegen.options import CodeOptions, Generated
from zedloop.codegen.wrapper import Setting, wrap
from zedloop.engine.antiwindup.gain import Windup, antiwindup, resting_state
from zedloop.engine.errors import DesignError
from zedloop.engine.models.modes import growth
from zedloop.engine.models.state_space import StateSpace

# Room between the largest signal that an accepted input can cause and the largest float.
HEADROOM = 1e3
# The rounding error is an estimate, so accuracy is given up for speed only with this to spare.
SAFETY = 2.0


def generate(model: StateSpace, options: CodeOptions) -> Generated:
    interface = Interface(options.name, model.inputs, model.outputs, 0, options.arithmetic)
    realization, rounding = _choose(model, interface, options)
    exact = realization.model()
    limited = options.limited(model.outputs)
    windup = antiwindup(exact, limited)
    rounded = Sums(interface.c_type, options.fused).rounded
    steady = None if windup.steady is None else rounded(windup.steady * limited[:, None])
    windup = Windup(rounded(windup.gain), steady)
    rates = growth(np.linalg.eigvals(model.delta_A), sampled=True)
    may_overflow = bool(np.sum(rates > -INTEGRATOR) > 1 or np.any(rates > 1e-12))
    eager = options.fused and not (may_overflow or windup.gain.any())
    extras = Extras(windup, rounded(resting_state(exact)), eager)
    realization = realization.rounded(interface.dtype)
    facts = {
        "Realisation": f"{realization.form}; order {model.order}",
        "Arithmetic": f"{options.arithmetic}; rounding error up to about {rounding.error:.0e} "
        "of the output's peak",
    }
    ceiling, h = input_ceiling(rounding.gain, interface), model.sample_time or math.nan
    setting = Setting(interface, h, ceiling, may_overflow, model.delay_samples)
    kernel = replace(lower(realization, extras, interface, options.fused), facts=facts)
    program = wrap(kernel, setting, options)
    return Generated(
        print_program(program, options.description),
        realization.form,
        count_operations(program.step.body),
        rounding.error,
        replace(realization.model(model.sample_time), delay=model.delay),
        warnings=rounding_warnings(rounding.error, options),
    )


def input_ceiling(gain: float, interface: Interface) -> float:
    """The power of two below which no input can make a signal overflow."""
    largest = float(np.finfo(interface.dtype.str).max)
    return float(2.0 ** math.floor(math.log2(largest / (HEADROOM * max(gain, 1.0)))))


def _choose(
    model: StateSpace, interface: Interface, options: CodeOptions
) -> tuple[Realization, Rounding]:
    bare = Extras(
        Windup(np.zeros((model.states, model.outputs))),
        np.zeros((model.states, sum(model.D.shape))),
    )

    def cost(realization: Realization) -> tuple[int, int]:
        kernel = lower(realization.rounded(interface.dtype), bare, interface, options.fused)
        count = count_operations([*kernel.respond, *kernel.update])
        return count.total, -count.fused

    yardstick, kind = Yardstick(model), np.finfo(interface.dtype.str)
    tried = []
    for realization in sorted(realizations(model), key=cost):
        rounding = yardstick.measure(realization.rounded(interface.dtype), float(kind.eps) / 2)
        # An input of ordinary size must leave room for the guard's ceiling above it.
        if rounding.gain < float(kind.max) / HEADROOM**3:
            if SAFETY * rounding.early <= options.allowed_error:
                return realization, rounding
            tried.append((realization, rounding))
    within = [pair for pair in tried if pair[1].error <= options.allowed_error]
    within = within or [pair for pair in tried if pair[1].error <= options.refused_error]
    if not within:
        raise out_of_tolerance(min((pair[1].error for pair in tried), default=math.inf), options)
    best = min(rounding.early for _, rounding in within)
    return next(pair for pair in within if pair[1].early <= 1.2 * best)


def rounding_warnings(error: float, options: CodeOptions) -> tuple[str, ...]:
    if error <= options.allowed_error:
        return ()
    refusal = out_of_tolerance(error, options)
    return (f"By estimate, {refusal.cause}. `zedloop check` measures it. {refusal.remedy}",)


def out_of_tolerance(best: float, options: CodeOptions) -> DesignError:
    """The refusal when `best` is the least rounding error on offer."""
    wider = ['set code.arithmetic = "float64"'] * (options.arithmetic == "float32")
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
