"""Integer arithmetic in the step program: sums written out or as loops, shifts and clamps.

Every product is widened before it is formed, as an `int` may have 16 bits, and nothing is shifted
to the left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from zedloop.codegen.arithmetic.fixed.stages import Stage
from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.ir.nodes import (
    Assign,
    Call,
    Constant,
    Expression,
    Function,
    If,
    Let,
    Operation,
    Return,
    Statement,
    Table,
    Variable,
    condition,
    offset,
)


def integer(bits: int) -> str:
    return f"int{bits}_t"


def holding(low: float, high: float) -> str:
    """The narrowest type for these values."""
    return integer(next(n for n in (16, 32, 64) if -(2 ** (n - 1)) <= low <= high < 2 ** (n - 1)))


def number(value: float) -> Expression:
    for bits in (16, 32):
        if value in (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1):
            return Variable(integer(bits), f"INT{bits}_{'MIN' if value < 0 else 'MAX'}")
    return _weight(value)


def cast(kind: str, value: Expression) -> Expression:
    if isinstance(value, Constant) or value.type == kind:
        return value
    return Operation(kind, "cast", (value,))


def shifted(value: Expression, shift: Expression) -> Expression:
    return value if _is(shift, 0) else Operation(value.type, ">>", (value, shift))


def _is(value: Expression, constant: float) -> bool:
    return isinstance(value, Constant) and value.value == constant


@dataclass(frozen=True)
class Total:
    """A finished sum, which holds the half that makes its shift round to nearest."""

    row: int | Expression
    sum: Expression
    shift: Expression
    half: Expression

    @property
    def value(self) -> Expression:
        return shifted(self.sum, self.shift)


Use = Callable[[Total], Sequence[Statement]]


class _Widening(Sums):
    def add_product(self, total: Expression, a: Expression, b: Expression) -> Expression:
        return total + Operation(self.type, "cast", (b,)) * a


@dataclass
class Writer:
    """Writes stages of sums, and gathers the tables and helpers that they need."""

    name: str
    tables: list[Table] = field(default_factory=list)
    helpers: dict[str, Function] = field(default_factory=dict)

    def written_out(
        self,
        stem: str,
        stage: Stage,
        row: int,
        sources: Sequence[Expression],
        carry: Expression | None = None,
        order: Sequence[int] = (),
    ) -> tuple[list[Statement], Total]:
        kind, shift = integer(stage.accumulator), int(stage.shifts[row])
        half = Constant("int", 0) if stage.truncates else _weight(2**shift // 2)
        result = Variable(kind, f"{stem}{row}")
        terms = [] if carry is None else [cast(kind, carry)]
        for j in order or range(stage.weights.shape[1]):
            if weight := stage.weights[row, j]:
                wide = cast(kind, sources[j])
                terms.append(wide if weight == 1 else wide * _weight(weight))
        if not shift and len(terms) <= 1:
            return [], Total(row, terms[0] if terms else Constant(kind, 0), number(0), half)
        first, *others = terms if _is(half, 0) else [half, *terms]
        body: list[Statement] = [Let(result, first)]
        body += [Assign(result, result + term) for term in others]
        return body, Total(row, result, number(shift), half)

    def looped(
        self,
        stem: str,
        stage: Stage,
        signals: Variable,
        use: Use,
        first: int = 0,
        carry: Callable[[Expression], Expression] | None = None,
    ) -> list[Statement]:
        """A loop over the stage, whose rows count from `first`."""
        if not len(stage.shifts):
            return []
        kind, name = integer(stage.accumulator), f"{self.name}_{stem}"
        shifts, halves = Variable("uint8_t", f"{name}_shifts"), Variable(kind, f"{name}_halves")
        rounds = bool(stage.shifts.any())

        def parts(i: Variable) -> tuple[Expression, Expression, Expression]:
            row = offset(i, first)
            return (row, shifts.at(i), halves.at(i)) if rounds else (row, number(0), number(0))

        def start(i: Variable) -> Expression:
            row, _, half = parts(i)
            return half if carry is None else half + cast(kind, carry(row))

        def finish(i: Variable, total: Variable) -> Sequence[Statement]:
            row, shift, half = parts(i)
            return use(Total(row, total, shift, half))

        sums = _Widening(kind, fused=False)
        code, (weights, *columns) = sums.looped(name, stage.weights, signals, finish, start)
        narrowest = replace(
            weights.variable, type=holding(stage.weights.min(), stage.weights.max())
        )
        self.tables += [replace(weights, variable=narrowest), *columns]
        if rounds:
            self.tables += [
                Table(shifts, stage.shifts, "The bits that each sum drops."),
                Table(
                    halves,
                    np.floor(2.0 ** (stage.shifts - 1)) * (not stage.truncates),
                    "These make it round to nearest.",
                ),
            ]
        return code

    def clamp(self, value: Expression, low: Expression, high: Expression) -> Expression:
        kind = "int64_t" if value.type == "int64_t" else "int32_t"
        name = f"{self.name}_clamp{kind[3:5]}"
        given, least, most, result = (Variable(kind, n) for n in ("value", "low", "high", "result"))
        body: list[Statement] = [
            Let(result, given),
            If(condition("<", result, least), [Assign(result, least)]),
            If(condition(">", result, most), [Assign(result, most)]),
            Return(result),
        ]
        parameters = tuple(f"{kind} {each.name}" for each in (given, least, most))
        self.helpers[name] = Function(kind, name, parameters, body, "The nearest value in range.")
        return Call(kind, name, (value, low, high))


def _weight(value: float) -> Constant:
    return Constant("int" if abs(value) < 2**31 else "int64_t", value)
