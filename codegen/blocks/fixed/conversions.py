"""The header's scale factors, and its helpers between real values and counts."""

from zedloop.codegen.arithmetic.fixed.emitter import cast, number
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.nodes import (
    Assign,
    Constant,
    Function,
    If,
    Let,
    Named,
    Operation,
    Return,
    Statement,
    Variable,
    condition,
)


def conversions(interface: Interface) -> tuple[list[Named], list[Function]]:
    """A float holds every q15 value, but only a double every q31 one."""
    real = "float" if interface.arithmetic == "q15" else "double"
    macros, helpers = [], []
    for side, scales in (("input", interface.input_scales), ("output", interface.output_scales)):
        for i, scale in enumerate(scales):
            label = f"{side}{i}" if len(scales) > 1 else side
            macro = f"{label.upper()}_SCALE"
            macros.append(Named(macro, Constant(real, scale), f"one count of {side[:-3]}[{i}]"))
            factor = Variable(real, f"{interface.name.upper()}_{macro}")
            helpers += [_to_raw(interface, label, factor), _to_real(interface, label, factor)]
    return macros, helpers


def _to_raw(interface: Interface, label: str, scale: Variable) -> Function:
    real, kind, top = scale.type, interface.c_type, interface.full_scale
    value, count, nearest = (Variable(real, name) for name in ("value", "count", "nearest"))
    raw, low, high = Variable(kind, "raw"), Constant(real, -top), Constant(real, top)
    zero, half = Constant(real, 0.0), Constant(real, 0.5)
    inside = condition("&&", condition(">", nearest, low), condition("<", nearest, high))
    # cppcheck takes a bare INT32_MIN for a long long, and its assignment for a narrowing.
    least = Operation(kind, "cast", (number(-top),)) if kind == "int32_t" else number(-top)
    body: list[Statement] = [
        Let(count, value / scale),
        Let(nearest, count + half),
        If(condition("<", count, zero), [Assign(nearest, count - half)]),
        Let(raw, number(0)),
        If(inside, [Assign(raw, cast(kind, nearest))]),
        If(condition("<=", nearest, low), [Assign(raw, least)]),
        If(condition(">=", nearest, high), [Assign(raw, number(top - 1))]),
        Return(raw),
    ]
    comment = "The count nearest to a real value. It saturates, and NaN gives 0."
    return Function(kind, f"{interface.name}_{label}_to_raw", (f"{real} value",), body, comment)


def _to_real(interface: Interface, label: str, scale: Variable) -> Function:
    raw = Variable(interface.c_type, "raw")
    name, body = f"{interface.name}_{label}_to_real", [Return(cast(scale.type, raw) * scale)]
    return Function(scale.type, name, (f"{raw.type} raw",), body, "The real value of a count.")
