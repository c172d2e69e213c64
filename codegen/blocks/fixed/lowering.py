"""Choosing the fixed-point code of a block, in which no input can cause an overflow."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from zedloop.codegen.arithmetic.fixed import accuracy
from zedloop.codegen.arithmetic.fixed.channels import Channels, channels_of
from zedloop.codegen.arithmetic.fixed.choice import Choice, choose
from zedloop.codegen.arithmetic.fixed.scaling import Plan
from zedloop.codegen.blocks.fixed.dynamics import FixedWriter, state_format
from zedloop.codegen.blocks.kernel import LoweredBlock, block_kernel
from zedloop.codegen.interface import Interface
from zedloop.codegen.options import CodeOptions
from zedloop.engine.blocks import Block
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace, balanced
from zedloop.engine.text import rounded_up

# With no tolerance given, q31 aims for this error, which is tighter than the default. Its
# realisations differ little in cost, so there is little to gain from a less accurate one.
Q31_AIM = 1e-6


def lower_fixed(
    block: Block, model: StateSpace, interface: Interface, options: CodeOptions
) -> LoweredBlock:
    channels = channels_of(block, interface)
    aim = (
        Q31_AIM if options.arithmetic == "q31" and not options.tolerance else options.allowed_error
    )
    choice = choose(model, channels, block.limited, aim)
    if choice is None or not choice.worst <= options.allowed_error * channels.top:
        raise _refusal(block, model, options, channels, choice)
    plan, error = choice.plan, choice.worst / channels.top
    form = plan.form.realization.form + (" with error feedback" if plan.carried.any() else "")
    if plan.form.realization.states and plan.past_inputs.all():
        form = "tapped delay line"
    duration = "" if math.isinf(choice.samples) else f" for {choice.samples:.0f} samples"
    rounded = channels.in_real_units(plan.realization.model(model.sample_time))
    # These dynamics apply the limits themselves, before they narrow the output.
    dynamics = FixedWriter(plan, channels).dynamics()
    return LoweredBlock(
        block.with_model(replace(balanced(rounded), delay=model.delay)),
        block_kernel(replace(block, limits=None), interface, dynamics),
        f"{options.arithmetic} with {plan.word.accumulator}-bit sums, which no input can overflow. "
        f"Until something saturates, the error is at most {rounded_up(error):g} of the "
        f"output's range{duration}",
        form,
        error,
        _warnings(block, choice, channels),
        _details(choice, options, channels),
    )


def _details(choice: Choice, options: CodeOptions, channels: Channels) -> dict[str, Any]:
    plan, scales = choice.plan, np.array(channels.interface.output_scales)
    samples = None if math.isinf(choice.samples) else int(choice.samples)
    arithmetic = accuracy.arithmetic_bound(plan, channels)
    exact = samples is None or arithmetic.max() <= options.allowed_error * channels.top
    if not exact:
        arithmetic = accuracy.arithmetic_bound(plan, channels, choice.samples)
    return {
        "tolerance": options.allowed_error,
        "accumulator_bits": plan.word.accumulator,
        "signals": _signals(plan, channels),
        "error_bound": (choice.error * scales).tolist(),
        "error_bound_samples": samples,
        "arithmetic_bound": (arithmetic * scales).tolist(),
        "arithmetic_bound_samples": None if exact else samples,
        "idle_bound": (accuracy.idle_bound(plan) * scales).tolist(),
        "antiwindup": bool(plan.corrected.any()),
        "pole_shift": accuracy.pole_shift(plan),
        "dc_gain_change": accuracy.dc_gain_change(plan),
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

    size = 15 if state_format(plan) == "int16" else 31
    inner = plan.peaks[r.states + r.inputs :]
    outputs = zip(plan.outputs.peaks(plan.peaks), accuracy.saturates(plan, channels), strict=True)
    return [
        *(entry(f"in[{j}]", bits, channels.top) for j in range(r.inputs)),
        *(entry(f"x[{j}]", size, plan.peaks[j], held) for j, held in enumerate(plan.form.held)),
        *(entry(f"w{j}", 31, peak) for j, peak in enumerate(inner)),
        *(
            {**entry(f"out[{j}]", bits, max(peak, 1), ends.any()), "format": f"Q0.{bits}"}
            for j, (peak, ends) in enumerate(outputs)
        ),
    ]


def _warnings(block: Block, choice: Choice, channels: Channels) -> tuple[str, ...]:
    warnings = []
    ranges = np.array(channels.interface.output_scales) * channels.top
    for i, limits in enumerate(np.abs(block.bounds)):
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
    block: Block, model: StateSpace, options: CodeOptions, channels: Channels, best: Choice | None
) -> DesignError:
    """The refusal, with only those remedies that have been tried and work."""
    interface, remedies = channels.interface, []
    if options.arithmetic == "q15":
        # The same ranges, in counts that are 16 bits finer.
        scales = interface.input_scales, interface.output_scales
        into, out = (tuple(scale / 2**16 for scale in side) for side in scales)
        wider = replace(interface, arithmetic="q31", input_scales=into, output_scales=out)
        other = channels_of(block, wider)
        choice = choose(model, other, block.limited, options.allowed_error)
        if choice is not None and choice.worst <= options.allowed_error * other.top:
            remedies.append('set code.arithmetic = "q31"')
    error = math.inf if best is None else best.worst / channels.top
    if error < 1:
        remedies.append(f"raise code.tolerance to {rounded_up(error):g}")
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
