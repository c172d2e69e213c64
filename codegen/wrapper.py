"""The C interface's functions around a kernel: the guard, the parameters' ranges, the status."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from zedloop.codegen.interface import Interface, Status
from zedloop.codegen.ir import nodes as ir
from zedloop.codegen.ir.builder import CodeBuilder
from zedloop.codegen.ir.passes import without_dead_code
from zedloop.codegen.kernel import Kernel
from zedloop.codegen.options import CodeOptions
from zedloop.engine.models.scheduled.box import Ranges


@dataclass(frozen=True)
class Program:
    """The state, and the bodies of NAME_init, NAME_step and NAME_reset."""

    interface: Interface
    fields: Sequence[ir.Declare]
    tables: Sequence[ir.ConstantTable]
    init: Sequence[ir.Statement]
    step: Sequence[ir.Statement]
    reset: Sequence[ir.Statement]
    ceiling: float | None  # the guard, if there is one, accepts sizes below this power of two
    holds: bool  # a fault repeats the last good output
    strict: bool  # the code needs IEEE semantics, and refuses to compile without them


def wrap(kernel: Kernel, ranges: Ranges, interface: Interface, options: CodeOptions) -> Program:
    code, real, safe = CodeBuilder(), interface.format, options.safe_output
    guarded = options.guard and not interface.is_fixed_point
    holds = guarded and safe is None
    last = code.field("last", real, (interface.outputs if holds else 0,), "the last good output")
    if not kernel.fields and not holds:
        code.field("unused", "int8", (), "C has no empty struct")
    fields, held = [*kernel.fields, *code.fields], kernel.values if holds else ()
    p = [ir.Variable(real, "p", "argument").at(k) for k in range(len(ranges))]
    given = [*(port.variable for port in kernel.ports.inputs), *p]
    out = [port.variable for port in kernel.ports.outputs]
    fallback = [
        ir.Assign(each, last.at(i) if safe is None else ir.Constant(real, safe[i]))
        for i, each in enumerate(out)
    ]

    def guard(values: Sequence[ir.Variable], status: Status, *then: ir.Statement) -> None:
        if guarded:
            test = reduce(or_, (ir.Operation("bool", "unusable", (value,)) for value in values))
            code.add(ir.If(test, [*then, ir.Return(ir.Constant("status", status))]))

    code.clear(fields)
    for i, value in enumerate(held):
        if value.after_init != ir.Constant(real, 0):
            code.assign(last.at(i), value.after_init)
    init = code.take()

    guard(given, Status.BAD_INPUT, *fallback)
    status = _clamp_parameters(code, kernel, p, ranges)
    for statement in (*kernel.output, *kernel.update):
        if isinstance(statement, ir.Watch):
            guard(statement.values, Status.OVERFLOW, *fallback)
        else:
            code.add(statement)
    code.comment("Written last, so that in and out may be the same array.")
    for i, value in enumerate(kernel.values):
        if holds:
            code.assign(last.at(i), value.after_step)
        code.assign(out[i], value.after_step)
    if options.fused:
        code.add(ir.Fence())
    step = without_dead_code([*code.take(), ir.Return(status)])

    guard([*given, *out], Status.BAD_INPUT)
    status = _clamp_parameters(code, kernel, p, ranges)
    code.add(*kernel.reset)
    if holds:
        code.fill(last, [value.after_reset for value in held])
    else:
        code.clear(code.fields)
    reset = without_dead_code([*code.take(), ir.Return(status)])

    watched = guarded and any(isinstance(statement, ir.Watch) for statement in kernel.output)
    ceiling, strict = kernel.ceiling if guarded else None, kernel.compensated or watched
    return Program(interface, fields, kernel.tables, init, step, reset, ceiling, holds, strict)


def _clamp_parameters(
    code: CodeBuilder, kernel: Kernel, given: Sequence[ir.Variable], ranges: Ranges
) -> ir.Expression:
    """Bring the parameters into range. Returns the status, which says whether any was outside."""
    ok, tests = ir.Constant("status", Status.OK), []
    if not ranges:
        return ok
    code.comment("The design holds only inside the parameters' ranges.")
    for port, p in zip(kernel.ports.parameters, given, strict=True):
        low, high = (ir.Constant(p.format, end) for end in ranges[port.name])
        code.add(ir.Let(port.variable, ir.select(p < low, low, ir.select(p > high, high, p))))
        tests += [p < low, p > high]
    clamped = ir.Constant("status", Status.CLAMPED)
    return code.let("status", ir.select(reduce(or_, tests), clamped, ok))
