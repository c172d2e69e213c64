"""Rational expressions in named symbols, built with Python's operators and kept exact.

An expression is a sum of terms, a term a number times powers of factors, and a factor a symbol or
another sum. Products are never multiplied out, so equal factors cancel and the form stays as small
as it was written.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from zedloop.engine.errors import DesignError

# Each power costs a channel of Delta.
HIGHEST_POWER = 32
# Numbers are read as decimals of this many digits, so that 0.1 * 3 cancels against 0.3.
DIGITS = 15

Product = tuple[tuple["str | RationalExpression", int], ...]


@dataclass(frozen=True)
class RationalExpression:
    terms: tuple[tuple[Product, Fraction], ...]

    @cached_property
    def symbols(self) -> frozenset[str]:
        factors = [factor for product, _ in self.terms for factor, _ in product]
        return frozenset().union(*({f} if isinstance(f, str) else f.symbols for f in factors))

    @cached_property
    def _text(self) -> str:
        return " + ".join(f"{number}{_text(product)}" for product, number in self.terms) or "0"

    def __repr__(self) -> str:
        return self._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def at(self, point: Mapping[str, Fraction]) -> Fraction:
        """The exact value. Raises ZeroDivisionError at a pole."""
        total = Fraction(0)
        for product, number in self.terms:
            for factor, power in product:
                number *= (point[factor] if isinstance(factor, str) else factor.at(point)) ** power
            total += number
        return total

    def __add__(self, other: "Value") -> "RationalExpression":
        return _sum([*self.terms, *expression(other).terms])

    def __mul__(self, other: "Value") -> "RationalExpression":
        (left, a), (right, b) = self._as_term(), expression(other)._as_term()
        powers = Counter(dict(left))
        powers.update(dict(right))
        return _term(powers, a * b)

    def __pow__(self, whole: int) -> "RationalExpression":
        product, number = self._as_term()
        if number == 0 and whole < 0:
            raise DesignError("the expression divides by zero", "Correct it.")
        _require_small(whole)
        return _term({factor: own * whole for factor, own in product}, number**whole)

    def __neg__(self) -> "RationalExpression":
        return self * -1

    def __sub__(self, other: "Value") -> "RationalExpression":
        return self + -expression(other)

    def __rsub__(self, other: "Value") -> "RationalExpression":
        return -self + other

    def __truediv__(self, other: "Value") -> "RationalExpression":
        return self * expression(other) ** -1

    def __rtruediv__(self, other: "Value") -> "RationalExpression":
        return self**-1 * other

    __radd__ = __add__
    __rmul__ = __mul__

    def _as_term(self) -> tuple[Product, Fraction]:
        """A sum becomes one factor, scaled to lead with 1 so that its multiples are recognised."""
        if len(self.terms) < 2:
            return self.terms[0] if self.terms else ((), Fraction(0))
        lead = self.terms[0][1]
        monic = RationalExpression(tuple((p, number / lead) for p, number in self.terms))
        return ((monic, 1),), lead


Value = RationalExpression | float | Fraction


def symbol(name: str) -> RationalExpression:
    """A parameter, or the Laplace variable when the name is "s"."""
    return _term({name: 1}, Fraction(1))


def expression(value: Value) -> RationalExpression:
    if isinstance(value, RationalExpression):
        return value
    if not isinstance(value, Fraction):
        if not math.isfinite(value):
            raise DesignError(f"{value!r} is no finite real number", "Give one.")
        value = Fraction(f"{value:.{DIGITS}g}")
    return _term({}, value)


def _text(product: Product) -> str:
    return "".join(f" ({factor})^{power}" for factor, power in product)


def _require_small(power: int) -> None:
    if abs(power) > HIGHEST_POWER:
        raise DesignError(f"a power of {power} is too high", f"Keep to {HIGHEST_POWER} or less.")


def _sum(terms: Iterable[tuple[Product, Fraction]]) -> RationalExpression:
    totals: dict[Product, Fraction] = {}
    for product, number in terms:
        totals[product] = totals.get(product, 0) + number
    kept = (term for term in totals.items() if term[1])
    return RationalExpression(tuple(sorted(kept, key=lambda term: _text(term[0]))))


def _term(powers: Mapping[str | RationalExpression, int], number: Fraction) -> RationalExpression:
    # Divisors stay together, so that terms with one denominator can share its channels of Delta.
    product = tuple(
        sorted((p for p in powers.items() if p[1]), key=lambda p: (p[1] > 0, str(p[0])))
    )
    for _, power in product:
        _require_small(power)
    match product:
        case ((RationalExpression() as inner, 1),):
            return _sum((own, number * weight) for own, weight in inner.terms)
    return _sum([(product, number)])
