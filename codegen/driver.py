"""From a discrete diagram to an Implementation."""

from dataclasses import replace

import numpy as np

from zedloop.codegen.blocks.floating.lowering import generate as generate_floating
from zedloop.codegen.implementation import Implementation, OwnCode
from zedloop.codegen.interface import Interface, Source
from zedloop.codegen.options import CodeOptions
from zedloop.engine.diagram import Diagram
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import Array
from zedloop.engine.text import duration_text

# The keys of the refusals of an accuracy that the generator cannot reach, but other code may.
_OUT_OF_REACH = ("code.tolerance", "code.arithmetic")


def generate(diagram: Diagram, options: CodeOptions) -> Implementation:
    """NAME.h and NAME.c for a diagram whose blocks have been discretised."""
    model, interface = diagram.model, interface_of(diagram, options)
    options = replace(options, limits=diagram.limits, description=_description(diagram, options))
    if isinstance(model, LFR):
        from zedloop.codegen.blocks.scheduled.lowering import generate_scheduled

        made = generate_scheduled(model, options)
    elif interface.is_fixed_point:
        from zedloop.codegen.blocks.fixed.lowering import generate_fixed

        assert options.input_range is not None
        assert options.output_range is not None
        made = generate_fixed(model, options, options.input_range, options.output_range)
        assert made.model is not None
        rounded = made.model
        diagram = _saturating(diagram, interface).map(lambda block: block.with_model(rounded))
    else:
        made = generate_floating(model, options)
    return Implementation(
        made.source,
        diagram,
        options.allowed_error,
        realization=made.realization,
        operations=made.operations,
        rounding_error=made.rounding_error,
        fixed_point=made.details if interface.is_fixed_point else None,
        has_model_antiwindup=not (diagram.parameters or interface.is_fixed_point),
        warnings=made.warnings,
    )


def implement(diagram: Diagram, options: CodeOptions, own: OwnCode | None = None) -> Implementation:
    """The generated code or, if `own` is given and is anything else, the user's."""
    if own is None:
        return generate(diagram, options)
    interface, counterpart = interface_of(diagram, options), None
    try:
        generated = generate(diagram, options)
    except DesignError as error:
        if error.key not in _OUT_OF_REACH:
            raise
    else:
        if own.files == generated.source.files:
            return replace(generated, origin=own.folder)
        counterpart = generated.source
    source = Source(replace(interface, name=own.name), own.files)
    diagram = _saturating(diagram, interface)
    return Implementation(
        source, diagram, options.allowed_error, own.folder, counterpart=counterpart
    )


def interface_of(diagram: Diagram, options: CodeOptions) -> Interface:
    """The C interface that any code for this diagram must offer."""
    counts = len(diagram.inputs), len(diagram.outputs), len(diagram.parameters)
    interface = Interface(options.name, *counts, options.arithmetic)
    if not interface.is_fixed_point:
        return interface
    if diagram.parameters:
        raise DesignError(
            "a gain-scheduled controller has no fixed-point code",
            'Use "float32", which also runs with no FPU, or make the parameters constants.',
            "code.arithmetic",
        )

    def scales(key: str, ranges: Array | None) -> tuple[float, ...]:
        if ranges is None:
            raise DesignError(
                f"{options.arithmetic} needs it",
                "Set code.input_range and code.output_range to the real values of full scale.",
                f"code.{key}",
            )
        return tuple((ranges / interface.full_scale).tolist())

    return replace(
        interface,
        input_scales=scales("input_range", options.input_range),
        output_scales=scales("output_range", options.output_range),
    )


def _saturating(diagram: Diagram, interface: Interface) -> Diagram:
    """The diagram with its limits narrowed to what fixed-point outputs can hold."""
    if not interface.is_fixed_point:
        return diagram
    top = interface.full_scale
    full = np.outer(interface.output_scales, [-top, top - 1])
    limits = full if diagram.limits is None else np.clip(diagram.limits, full[:, :1], full[:, 1:])
    return diagram.map(lambda block: replace(block, limits=limits))


def _description(diagram: Diagram, options: CodeOptions) -> dict[str, str]:
    """The lines of the header's comment that state the design."""
    block, h = diagram.block, diagram.sample_time
    lines = {
        **options.description,
        "Method": "discrete as given" if block.is_discrete else str(block.discretized.method),
        "Sample time": f"{duration_text(h)} ({1 / h:.6g} Hz)",
    }
    if diagram.limits is not None:
        lines["Limits"] = "; ".join(f"{low:g} to {high:g}" for low, high in diagram.limits)
    return lines
