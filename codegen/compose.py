"""Connecting kernels by the names of their signals."""

from collections.abc import Mapping
from dataclasses import replace

from zedloop.codegen.ir import nodes as ir
from zedloop.codegen.ir.passes import substitute
from zedloop.codegen.kernel import Kernel, OutputValue, Ports

Bindings = dict[ir.Variable, ir.Expression]


def compose(kernels: Mapping[str, Kernel], ports: Ports) -> Kernel:
    """One kernel that computes the outputs of them all, and then updates their states.

    A reset takes each signal that is neither an input nor an output of the whole to be zero.

    Args:
        kernels: By scope, in the order of the data flow. A lone kernel's scope may be empty.
        ports: Those of the whole.
    """
    outer = {port.name: port for port in (*ports.inputs, *ports.outputs)}
    parameters = {port.name: port.variable for port in ports.parameters}
    sources = {port.name: port for port in ports.inputs}
    made: dict[str, OutputValue] = {}
    parts = []
    for scope, kernel in kernels.items():
        own, between = kernel.ports, []
        in_step: Bindings = {port.variable: parameters[port.name] for port in own.parameters}
        in_reset = dict(in_step)
        for port in own.inputs:
            source = sources[port.name]
            if (source.variable.format, source.scale) != (port.variable.format, port.scale):
                raise ValueError(f"{scope} reads {port.name} in another format than it is given")
            value = made[port.name].after_step if port.name in made else source.variable
            in_step[port.variable] = value
            if port.name in made and isinstance(value, ir.Variable):
                between.append(value)
        for port in (*own.inputs, *own.outputs):
            zero = ir.Constant(port.variable.format, 0)
            in_reset[port.variable] = outer[port.name].variable if port.name in outer else zero
        part = _bound(kernel, scope, in_step)
        # A kernel's ceiling holds for the signals from other kernels, as it does for the inputs.
        output = [ir.Watch(between), *part.output] if between else part.output
        parts.append(replace(part, output=output, reset=_bound(kernel, scope, in_reset).reset))
        for port, values in zip(own.outputs, part.values, strict=True):
            sources[port.name], made[port.name] = port, values
    return Kernel(
        ports,
        fields=[each for part in parts for each in part.fields],
        tables=[each for part in parts for each in part.tables],
        output=[each for part in parts for each in part.output],
        update=[each for part in parts for each in part.update],
        reset=[each for part in parts for each in part.reset],
        values=[made[port.name] for port in ports.outputs],
        ceiling=min(part.ceiling for part in parts),
        compensated=any(part.compensated for part in parts),
    )


def _bound(kernel: Kernel, scope: str, bindings: Bindings) -> Kernel:
    """The kernel with these values for its ports, and all its other variables in `scope`."""
    if not scope and all(port == value for port, value in bindings.items()):
        return kernel

    def change(variable: ir.Variable) -> ir.Expression:
        if variable in bindings:
            return bindings[variable]
        return replace(variable, scope=f"{scope}.{variable.scope}".strip("."))

    return substitute(kernel, change)
