"""Straight-line arithmetic whose weights may themselves be computed at run time."""

from collections import Counter
from collections.abc import Sequence

from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.ir.nodes import (
    Constant,
    Expression,
    Let,
    Statement,
    Variable,
    condition,
    select,
)
from zedloop.engine.models.state_space import Array


class Code:
    """Names each value once, and spends nothing on zeros and ones."""

    def __init__(self, sums: Sums) -> None:
        self.sums, self.body = sums, list[Statement]()
        self.zero, self.one = self.number(0), self.number(1)
        self._known: dict[Expression, Variable] = {}
        self._sums: dict[tuple[tuple[float, Expression], ...], Expression] = {}
        self._counts = Counter[str]()

    def take(self) -> list[Statement]:
        """The statements written since the last call. Their values stay known."""
        body, self.body = self.body, []
        return body

    def weighted(self, stem: str, weights: Array, sources: Sequence[Expression]) -> Expression:
        key = tuple((float(w), source) for w, source in zip(weights, sources, strict=True) if w)
        if key not in self._sums:
            body, self._sums[key] = self.sums.named(self._name(stem), weights, sources)
            self.body += body
        return self._sums[key]

    def _name(self, stem: str) -> str:
        self._counts[stem] += 1
        return f"{stem}{self._counts[stem] - 1}"

    def number(self, value: float) -> Constant:
        return Constant(self.sums.type, float(value))

    def let(self, stem: str, value: Expression) -> Expression:
        if isinstance(value, Constant | Variable):
            return value
        if value not in self._known:
            self._known[value] = Variable(value.type, self._name(stem))
            self.body.append(Let(self._known[value], value))
        return self._known[value]

    def times(self, stem: str, a: Expression, b: Expression) -> Expression:
        if self.zero in (a, b):
            return self.zero
        for unit, other in ((a, b), (b, a)):
            if unit == self.one:
                return other
            if unit == self.number(-1):
                return self.negated(stem, other)
        return self.let(stem, a * b)

    def negated(self, stem: str, value: Expression) -> Expression:
        return self.number(-value.value) if isinstance(value, Constant) else self.let(stem, -value)

    def add(
        self, stem: str, total: Expression, a: Expression, b: Expression, minus: bool = False
    ) -> Expression:
        """total + a b, or total - a b."""
        if self.zero in (a, b):
            return total
        if isinstance(b, Constant) and (a == self.one or not isinstance(a, Constant)):
            a, b = b, a
        if isinstance(a, Constant) and a.value < 0:
            a, minus = self.number(-a.value), not minus
        if total == self.zero:
            product = self.times(stem, a, b)
            return self.negated(stem, product) if minus else product
        if self.one in (a, b):
            term = b if a == self.one else a
        elif self.sums.fused:
            return self.let(stem, self.sums.add_product(total, -a if minus else a, b))
        else:
            term = a * b
        return self.let(stem, total - term if minus else total + term)

    def over(self, stem: str, a: Expression, b: Expression) -> Expression:
        return a if a == self.zero or b == self.one else self.let(stem, a / b)

    def size(self, value: Expression) -> Expression:
        if isinstance(value, Constant):
            return self.number(abs(value.value))
        return self.let("size", select(condition("<", value, self.zero), -value, value))

    def chosen(self, stem: str, test: Expression, yes: Expression, no: Expression) -> Expression:
        return yes if yes == no else self.let(stem, select(test, yes, no))
