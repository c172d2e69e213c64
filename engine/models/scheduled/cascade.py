"""An expression in s and the parameters, as a cascade of ratios of polynomials in s."""

import random
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import zip_longest

from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.expression import RationalExpression, expression, symbol

LAPLACE = "s"
ZERO, ONE = expression(0), expression(1)

Polynomial = tuple[RationalExpression, ...]  # lowest power first
Ratio = tuple[Polynomial, Polynomial]  # numerator, denominator
Factored = tuple[RationalExpression, Counter[Polynomial]]  # a gain, and factors with signed powers
S: Polynomial = (ZERO, ONE)


def vanishes(value: RationalExpression) -> bool:
    """Whether it is identically zero, tested exactly at a random point of 60 digits."""
    point = {name: Fraction(random.Random(name).getrandbits(200), 3**126) for name in value.symbols}
    try:
        return value.at(point) == 0
    except ZeroDivisionError:
        raise DesignError("the expression divides by zero", "Correct it.") from None


def trimmed(coefficients: Iterable[RationalExpression]) -> Polynomial:
    kept = [ZERO if vanishes(value) else value for value in coefficients]
    while kept and not kept[-1]:
        kept.pop()
    return tuple(kept)


def sections(value: RationalExpression) -> list[Ratio]:
    """A cascade with one section for each factor of the denominator, and integrators last.

    Sections merge when a factor of the numerator would leave one improper. The gain leads.
    """
    gain, factors = _factored(value)
    parts = [Counter({den: -1}) for den in (-factors).elements()] or [Counter()]

    def relative_degree(part: Counter[Polynomial]) -> int:
        return -sum((len(factor) - 1) * power for factor, power in part.items())

    for num in sorted((+factors).elements(), key=len, reverse=True):
        parts.sort(key=relative_degree, reverse=True)
        while relative_degree(parts[0]) < len(num) - 1 and len(parts) > 1:
            parts[0].update(parts.pop(1))
        parts[0][num] += 1
    parts.sort(key=lambda part: part[S] < 0)
    gains = [gain] + [ONE] * (len(parts) - 1)
    return [
        (trimmed(_expanded(own, +part)), trimmed(_expanded(ONE, -part)))
        for own, part in zip(gains, parts, strict=True)
    ]


def _expanded(gain: RationalExpression, factors: Mapping[Polynomial, int]) -> Polynomial:
    result = [gain]
    for factor in Counter(factors).elements():
        product = [ZERO] * (len(result) + len(factor) - 1)
        for i, a in enumerate(result):
            for j, b in enumerate(factor):
                product[i + j] += a * b
        result = product
    return tuple(result)


def _factored(value: RationalExpression) -> Factored:
    if LAPLACE not in value.symbols:
        return value, Counter()
    terms: list[Factored] = []
    for product, number in value.terms:
        gain, factors = expression(number), Counter[Polynomial]()
        for factor, power in product:
            if isinstance(factor, RationalExpression):
                own, inner = _factored(factor)
            elif factor == LAPLACE:
                own, inner = ONE, Counter([S])
            else:
                own, inner = symbol(factor), Counter()
            gain *= own**power
            factors.update({polynomial: count * power for polynomial, count in inner.items()})
        terms.append((gain, factors))
    return terms[0] if len(terms) == 1 else _added(terms)


def _added(terms: list[Factored]) -> Factored:
    common = Counter({f: min(own[f] for _, own in terms) for _, factors in terms for f in factors})
    parts = [_expanded(gain, {f: own[f] - common[f] for f in common}) for gain, own in terms]
    total = trimmed(sum(column, ZERO) for column in zip_longest(*parts, fillvalue=ZERO))
    if not total:
        return ZERO, Counter()
    while not total[0]:
        total = total[1:]
        common[S] += 1
    if len(total) == 1:
        return total[0], common
    # Only a number is taken out: a leading coefficient that holds a parameter may pass through 0.
    lead = total[-1].terms[0][1]
    common[tuple(coefficient / lead for coefficient in total)] += 1
    return expression(lead), common
