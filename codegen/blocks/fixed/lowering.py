"""A discrete LTI controller as integer C, in which no input can cause an overflow."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from zedloop.codegen.arithmetic.fixed.accuracy import (
    arithmetic_bound,
    dc_gain_change,
    idle_bound,
    pole_shift,
    saturates,
)
from zedloop.codegen.arithmetic.fixed.channels import Channels, channels_of
from zedloop.codegen.arithmetic.fixed.choice import Choice, choose
from zedloop.codegen.arithmetic.fixed.scaling import Plan
from zedloop.codegen.blocks.fixed.conversions import conversions
from zedloop.codegen.blocks.fixed.dynamics import carried, lower, state_type
from zedloop.codegen.c_printer import print_program
from zedloop.codegen.ir.nodes import count_operations
from zedloop.codegen.options import CodeOptions, Generated
from zedloop.codegen.wrapper import Setting, wrap
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import Array, StateSpace, balanced

# With no tolerance given, q31 gives up accuracy for speed only down to this, since its forms differ
# little in cost.
Q31_AIM = 1e-6


def generate_fixed(
    model: StateSpace, options: CodeOptions, input_range: Array, output_range: Array
) -> Generated:
    channels = channels_of(model, options, input_range, output_range)
    choice = _choose(model, options, channels)
    if choice is None or not choice.worst <= options.allowed_error * channels.top:
        raise _refusal(model, options, channels, choice)
    plan, error = choice.plan, choice.worst / channels.top
    form = plan.form.realization.form + " with error feedback" * bool(carried(plan))
    if plan.form.realization.states and plan.past_inputs.all():
        form = "tapped delay line"
    lasting = "" if math.isinf(choice.samples) else f" for {choice.samples:.0f} samples"
    facts = {
        "Realisation": f"{form}; order {model.order}",
        "Arithmetic": f"{options.arithmetic} with {plan.word.accumulator}-bit sums, which no input "
        f"can overflow. Until something saturates, the error is at most {_up(error):g} of the "
        f"output's range{lasting}",
    }
    # The kernel applies the limits itself, as it must do so before it narrows the output.
    program = wrap(
        replace(lower(plan, channels), facts=facts),
        Setting(channels.interface, model.sample_time or math.nan, 0.0, delay=model.delay_samples),
        replace(options, limits=None),
    )
    macros, inlines = conversions(channels.interface)
    program = replace(program, macros=[*program.macros, *macros], inlines=inlines)
    rounded = channels.in_real_units(plan.realization.model(model.sample_time))
    return Generated(
        print_program(program, options.description),
        form,
        count_operations(program.step.body),
        error,
        replace(balanced(rounded), delay=model.delay),
        _details(choice, options, channels),
        _warnings(choice, options, channels),
    )


def _choose(model: StateSpace, options: CodeOptions, channels: Channels) -> Choice | None:
    exact = channels.in_counts(replace(model, delay=0.0))
    aim = (
        Q31_AIM if options.arithmetic == "q31" and not options.tolerance else options.allowed_error
    )
    return choose(exact, channels, options.limited(model.outputs), aim)


def _up(value: float) -> float:
    """Rounded up to two digits, so that a bound stays one."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.1e}")


def _details(choice: Choice, options: CodeOptions, channels: Channels) -> dict[str, Any]:
    plan, scales = choice.plan, np.array(channels.interface.output_scales)
    samples = None if math.isinf(choice.samples) else int(choice.samples)
    arithmetic = arithmetic_bound(plan, channels)
    exact = samples is None or arithmetic.max() <= options.allowed_error * channels.top
    if not exact:
        arithmetic = arithmetic_bound(plan, channels, choice.samples)
    return {
        "tolerance": options.allowed_error,
        "accumulator_bits": plan.word.accumulator,
        "signals": _signals(plan, channels),
        "error_bound": (choice.error * scales).tolist(),
        "error_bound_samples": samples,
        "arithmetic_bound": (arithmetic * scales).tolist(),
        "arithmetic_bound_samples": None if exact else samples,
        "idle_bound": (idle_bound(plan) * scales).tolist(),
        "antiwindup": bool(plan.corrected.any()),
        "pole_shift": pole_shift(plan),
        "dc_gain_change": dc_gain_change(plan),
    }


def _signals(plan: Plan, channels: Channels) -> list[dict[str, Any]]:
    """A format Qm.n has m spare bits above the n that the signal's worst case needs."""
    r, bits = plan.form.realization, channels.bits

    def entry(name: str, size: int, peak: float, saturating: bool = False) -> dict[str, Any]:
        used = min(math.ceil(math.log2(peak)), size)
        return {
            "name": name,
            "format": f"Q{size - used}.{used}",
            "headroom": max(math.floor(100 * (size - math.log2(peak))) / 100, 0.0),
            "saturates": bool(saturating),
        }

    size = 15 if state_type(plan) == "int16_t" else 31
    inner = plan.peaks[r.states + r.inputs :]
    outputs = zip(plan.outputs.peaks(plan.peaks), saturates(plan, channels), strict=True)
    return [
        *(entry(f"in[{j}]", bits, channels.top) for j in range(r.inputs)),
        *(entry(f"x[{j}]", size, plan.peaks[j], held) for j, held in enumerate(plan.form.held)),
        *(entry(f"w{j}", 31, peak) for j, peak in enumerate(inner)),
        *(
            {**entry(f"out[{j}]", bits, max(peak, 1), ends.any()), "format": f"Q0.{bits}"}
            for j, (peak, ends) in enumerate(outputs)
        ),
    ]


def _warnings(choice: Choice, options: CodeOptions, channels: Channels) -> tuple[str, ...]:
    warnings = []
    ranges = np.array(channels.interface.output_scales) * channels.top
    for i, limits in enumerate(np.abs(options.bounds(len(ranges)))):
        if (largest := limits[np.isfinite(limits)].max(initial=0.0)) > ranges[i]:
            warnings.append(
                f"Output {i} saturates at its range of {ranges[i]:g}, before its limit of "
                f"{largest:g}. Raise code.output_range to reach the limit."
            )
    if math.isfinite(choice.samples):
        warnings.append(
            "The controller has modes in which errors add up, so its fixed-point error bound holds "
            f"for {choice.samples:.0f} samples. In longer runs only feedback keeps the error small."
        )
    return tuple(warnings)


def _refusal(
    model: StateSpace, options: CodeOptions, channels: Channels, best: Choice | None
) -> DesignError:
    """Offers only what has been tried and works."""
    interface, remedies = channels.interface, []
    if options.arithmetic == "q15":
        ranges = (
            np.array(s) * channels.top for s in (interface.input_scales, interface.output_scales)
        )
        wider = replace(options, arithmetic="q31", tolerance=options.allowed_error)
        other = channels_of(model, wider, *ranges)
        choice = _choose(model, wider, other)
        if choice is not None and choice.worst <= options.allowed_error * other.top:
            remedies.append('set code.arithmetic = "q31"')
    error = math.inf if best is None else best.worst / channels.top
    if error < 1:
        remedies.append(f"raise code.tolerance to {_up(error):g}")
        cause = (
            f"no realisation in {options.arithmetic} keeps the error within "
            f"{options.allowed_error:g} of the output's range; the best reaches {error:.2g}"
        )
        key = "code.tolerance"
    else:
        cause = f"{options.arithmetic} cannot hold this controller's signals over these ranges"
        remedies.append("narrow code.input_range or widen code.output_range")
        key = "code.arithmetic"
    return DesignError(cause, f"To mend it, {', or '.join(remedies)}, or use floating point.", key)
