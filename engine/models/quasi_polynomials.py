"""Fractions of quasi-polynomials: what an expression in s and exp(-tau s) evaluates to."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial import polynomial as poly

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.errors import DesignError

# A sum below this fraction of its terms is zero but for rounding.
CANCELLED = 1e-13
# Delays are told apart to this many digits, so that 0.1 + 0.2 is 0.3.
DELAY_DIGITS = 13
# Terms of the series of exp(-tau s) that reach double precision while |tau s| < 1.
SERIES_TERMS = 24


@dataclass(frozen=True)
class QuasiPolynomial:
    """The sum of p(s) exp(-delay s) over (delay, ascending coefficients of p), earliest first."""

    terms: tuple[tuple[float, tuple[float, ...]], ...]

    @property
    def degree(self) -> int:
        return max(len(p) for _, p in self.terms) - 1

    @property
    def longest_delay(self) -> float:
        return self.terms[-1][0]

    def roots(self) -> AnyArray:
        """The roots of one that has no delay, and so is a polynomial."""
        return np.roots(self.terms[0][1][::-1])

    @cached_property
    def _series(self) -> tuple[int, Array]:
        """The multiplicity k of the root at 0, and the Taylor series of the function over s^k."""
        count = sum(len(p) for _, p in self.terms) + SERIES_TERMS
        total, size = np.zeros(count), np.zeros(count)
        for delay, p in self.terms:
            shift = np.cumprod(np.append(1.0, -delay / np.arange(1, count)))
            total += np.convolve(p, shift)[:count]
            size += np.convolve(np.abs(p), np.abs(shift))[:count]
        k = int(np.argmax(np.abs(total) > CANCELLED * size))
        return k, total[k:]

    @cached_property
    def hides_a_mode(self) -> bool:
        """Whether cancelling this would hide a pole that does not decay. s / s does not."""
        if self.longest_delay or self == _S:
            return False
        return bool(np.any(poly.polyroots(self.terms[0][1]).real >= 0))

    @property
    def roots_at_zero(self) -> int:
        return self._series[0]

    def deflated(self, s: ComplexArray, derivative: bool = False) -> ComplexArray:
        """f(s) / s^k with no root left at 0, or its derivative. Near 0 the series is used."""
        k, series = self._series
        near = np.abs(s) * self.longest_delay < 1
        result = np.empty(len(s), dtype=np.complex128)
        result[near] = poly.polyval(s[near], poly.polyder(series) if derivative else series)
        far = s[~near]
        total = np.zeros(len(far), dtype=np.complex128)
        for delay, p in self.terms:
            value = poly.polyval(far, p)
            if derivative:
                value = poly.polyval(far, poly.polyder(p)) - (delay + k / far) * value
            total += value * np.exp(-delay * far)
        result[~near] = total / far**k
        return result


def _collect(terms: Iterable[tuple[float, AnyArray]]) -> QuasiPolynomial:
    groups: dict[float, list[AnyArray]] = {}
    for delay, p in terms:
        groups.setdefault(_rounded(delay), []).append(p)
    collected = []
    for delay, group in sorted(groups.items()):
        rows = np.array([np.pad(p, (0, max(map(len, group)) - len(p))) for p in group])
        if not np.isfinite(rows).all():
            raise DesignError("the model's numbers overflow", "Rescale its units.")
        total = rows.sum(axis=0)
        total[np.abs(total) <= CANCELLED * np.abs(rows).sum(axis=0)] = 0.0
        if total.any():
            collected.append((delay, tuple(map(float, np.trim_zeros(total, "b")))))
    return QuasiPolynomial(tuple(collected))


def _rounded(delay: float) -> float:
    return float(f"{delay:.{DELAY_DIGITS}g}")


def _difference(later: float, earlier: float) -> float:
    same = math.isclose(later, earlier, rel_tol=10.0 ** (2 - DELAY_DIGITS))
    return 0.0 if same else later - earlier


def _product(a: QuasiPolynomial, b: QuasiPolynomial) -> QuasiPolynomial:
    return _collect((t + u, np.convolve(p, q)) for t, p in a.terms for u, q in b.terms)


Factors = tuple[QuasiPolynomial, ...]
_S = QuasiPolynomial(((0.0, (0.0, 1.0)),))


@dataclass(frozen=True)
class Fraction:
    """gain exp(-delay s) prod(numerator) / prod(denominator), with Python's arithmetic.

    Factors are never multiplied out without need, so that equal ones cancel exactly and those of
    the denominator can be searched for roots one at a time.
    """

    gain: float
    delay: float = 0.0
    numerator: Factors = ()
    denominator: Factors = ()

    @property
    def integrators(self) -> int:
        """The order of the pole at s = 0; negative for a zero there."""
        below = sum(f.roots_at_zero for f in self.denominator)
        return below - sum(f.roots_at_zero for f in self.numerator)

    @property
    def relative_degree(self) -> int:
        return sum(f.degree for f in self.denominator) - sum(f.degree for f in self.numerator)

    def __call__(self, s: ComplexArray) -> ComplexArray:
        value = self.gain * np.exp(-self.delay * s) / s**self.integrators
        for factor in self.numerator:
            value = value * factor.deflated(s)
        for factor in self.denominator:
            value = value / factor.deflated(s)
        return np.asarray(value, dtype=np.complex128)

    def __mul__(self, other: "Fraction | float") -> "Fraction":
        other = as_fraction(other)
        if self.gain == 0 or other.gain == 0:
            return Fraction(0.0)
        above = Counter(self.numerator + other.numerator)
        below = Counter(self.denominator + other.denominator)
        common = Counter({f: n for f, n in (above & below).items() if not f.hides_a_mode})
        return Fraction(
            self.gain * other.gain,
            _difference(self.delay, -other.delay),
            tuple((above - common).elements()),
            tuple((below - common).elements()),
        )

    def __add__(self, other: "Fraction | float") -> "Fraction":
        other = as_fraction(other)
        if self.gain == 0 or other.gain == 0:
            return self if other.gain == 0 else other
        shared = Counter(self.numerator) & Counter(other.numerator)
        below = Counter(self.denominator) | Counter(other.denominator)
        first = min(self.delay, other.delay)
        terms = []
        for part in (self, other):
            rest = (Counter(part.numerator) - shared) + (below - Counter(part.denominator))
            start = QuasiPolynomial(((_difference(part.delay, first), (part.gain,)),))
            terms += [(t, np.array(p)) for t, p in reduce(_product, rest.elements(), start).terms]
        common = Fraction(1.0, first, tuple(shared.elements()), tuple(below.elements()))
        return _factored(_collect(terms)) * common

    def __pow__(self, power: int) -> "Fraction":
        base = self if power >= 0 else self._inverse()
        return reduce(Fraction.__mul__, [base] * abs(power), Fraction(1.0))

    def _inverse(self) -> "Fraction":
        if self.gain == 0:
            raise DesignError("the expression divides by zero", "Check its denominators.")
        return Fraction(1 / self.gain, -self.delay, self.denominator, self.numerator)

    def __truediv__(self, other: "Fraction | float") -> "Fraction":
        return self * as_fraction(other)._inverse()

    def __rtruediv__(self, other: float) -> "Fraction":
        return self._inverse() * other

    def __neg__(self) -> "Fraction":
        return self * -1.0

    def __sub__(self, other: "Fraction | float") -> "Fraction":
        return self + -other

    def __rsub__(self, other: float) -> "Fraction":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


S = Fraction(1.0, 0.0, (_S,))


def as_fraction(value: Fraction | float) -> Fraction:
    return value if isinstance(value, Fraction) else Fraction(float(value))


def _factored(f: QuasiPolynomial) -> Fraction:
    """With the gain, the least delay and any powers of s taken out, so that equal factors match."""
    if not f.terms:
        return Fraction(0.0)
    first, gain = f.terms[0][0], f.terms[0][1][-1]
    powers = min(int(np.flatnonzero(p)[0]) for _, p in f.terms)
    rest = _collect((t - first, np.array(p[powers:]) / gain) for t, p in f.terms)
    constant = len(rest.terms) == 1 and rest.degree == 0
    return Fraction(gain, first, (_S,) * powers + (() if constant else (rest,)))


def exp(argument: Fraction | float) -> Fraction:
    """e to the power a - tau s."""
    x = as_fraction(argument)
    delayed = x.delay or any(f.longest_delay for f in x.numerator)
    if delayed or x.denominator or x.relative_degree < -1:
        raise DesignError(
            "exp takes only a delay, as in exp(-0.5 s)",
            "From Python, give any other function of s as a callable.",
        )
    constant, slope = x.numerator[0].terms[0][1] if x.numerator else (1.0, 0.0)
    try:
        return Fraction(math.exp(x.gain * constant), -x.gain * slope + 0.0)
    except OverflowError:
        raise DesignError("the model's numbers overflow", "Rescale its units.") from None
