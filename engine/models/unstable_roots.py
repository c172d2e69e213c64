"""The roots of a characteristic function that do not decay, by the argument principle."""

import fractions
import math
from collections.abc import Callable, Sequence

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.errors import DesignError
from zedloop.engine.models.quasi_polynomials import QuasiPolynomial

# Maps points s to f(s), up to a positive factor, and to f'(s) / f(s).
Characteristic = Callable[[ComplexArray], tuple[ComplexArray, ComplexArray]]
Rectangle = tuple[float, float, float, float]  # left, right, bottom, top

# A root this near the axis, in units of 1 / longest delay, counts as on it.
MARGINAL = 1e-9
# Within this radius of a multiple root at 0, in the same units, a determinant is only rounding.
ORIGIN = 1e-6
# The most that log f may change between neighbours on a contour, so that no turn is missed.
LOG_STEP = 0.7
MOST_POINTS = 2_000_000
# Enough roots to name in a message.
MOST_ROOTS = 6
# A pole is cancelled if its principal part is below this fraction of the function around it.
REMOVABLE = 1e-7
# Commensurate delays are worked out as a polynomial of at most this degree.
MOST_STEPS = 400


def quasi_polynomial_roots(f: QuasiPolynomial) -> list[complex]:
    """Roots with Re s >= 0 and Im s >= 0, other than s = 0."""
    if not f.longest_delay:
        roots = f.roots()
        marginal = (roots.real >= -MARGINAL * np.abs(roots)) & (roots.imag >= 0) & (roots != 0)
        return [complex(root) for root in roots[marginal]]
    n = f.degree
    rows = np.array([np.pad(p, (0, n + 1 - len(p))) for _, p in f.terms])
    lead = _least_leading_term(rows[:, n], [delay for delay, _ in f.terms])
    # Beyond this radius the highest power outweighs all the others (Fujiwara's bound).
    lower = np.abs(rows[:, :n]).sum(axis=0) / lead
    radius = 2 * np.max(lower ** (1 / np.arange(n, 0, -1)), initial=0.0)

    def characteristic(s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        value = f.deflated(s)
        return value, f.deflated(s, derivative=True) / value

    return _search(characteristic, float(radius), f.longest_delay, singular=False)


def _least_leading_term(leading: Array, delays: Sequence[float]) -> float:
    """A lower bound, for Re s >= 0, on the size of the coefficient of the highest power."""
    margin = abs(leading[0]) - np.abs(leading[1:]).sum()
    if margin > MARGINAL * abs(leading[0]):
        return float(margin)
    ratios = [fractions.Fraction(t / delays[-1]).limit_denominator(MOST_STEPS) for t in delays]
    steps = math.lcm(*(ratio.denominator for ratio in ratios))
    if steps <= MOST_STEPS and np.allclose(
        np.array(ratios, dtype=float) * delays[-1], delays, rtol=MARGINAL, atol=0
    ):
        chain = np.zeros(steps + 1)
        chain[[int(ratio * steps) for ratio in ratios]] = leading
        if chain[0] and np.abs(np.roots(chain)).max(initial=0.0) < 1 - ORIGIN:
            return float(np.abs(np.fft.rfft(chain, 256 * steps)).min() / 2)
    raise DesignError(
        "the model is unstable: its delayed terms weigh as much at high frequency as the "
        "undelayed one, which gives endless roots that do not decay",
        "Put a low-pass filter, or a gain below 1, in the delayed feedback path.",
    )


def delay_equation_roots(terms: Sequence[tuple[float, Array]]) -> list[complex]:
    """As `quasi_polynomial_roots`, for det(s I - sum of A exp(-delay s)) over (delay, A)."""
    delays, matrices = np.array([t for t, _ in terms]), np.array([A for _, A in terms])
    eye = np.eye(matrices.shape[1])

    def characteristic(s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        shifts = np.exp(-s[:, None] * delays)
        M = s[:, None, None] * eye - np.tensordot(shifts, matrices, 1)
        slope = eye + np.tensordot(shifts * delays, matrices, 1)
        phase = np.linalg.slogdet(M)[0]
        M[phase == 0] = eye * np.finfo(float).eps ** 2  # exactly on a root
        return phase, np.trace(np.linalg.solve(M, slope), axis1=1, axis2=2)

    # No eigenvalue of a matrix exceeds the spectral radius of a bound on its entries.
    radius = float(np.abs(np.linalg.eigvals(np.abs(matrices).sum(axis=0))).max())
    singular = np.linalg.matrix_rank(matrices.sum(axis=0)) < len(eye)
    return _search(characteristic, radius, delays.max() or 1 / (radius or 1.0), bool(singular))


def _search(f: Characteristic, radius: float, delay: float, singular: bool) -> list[complex]:
    """Halve rectangles until each holds one root. `singular` says to avoid a root at 0."""
    if radius == 0:
        return []
    unit = min(1 / delay, radius)
    # Uneven proportions keep the edges off roots at round numbers.
    far, strip, left = 1.0371 * radius, 0.01173 * unit, -MARGINAL * unit
    start = ORIGIN * unit if singular else 0.0  # of the strip along the real axis
    boxes = [(left, far, strip, far), (start, far, -strip, strip)]
    boxes.append((left, start, ORIGIN * unit, strip))
    roots: list[complex] = []
    with np.errstate(all="ignore"):
        while boxes and len(roots) < MOST_ROOTS:
            box = boxes.pop()
            if count := _count(f, box):
                root = _only_root(f, box, count)
                if root is None:
                    boxes += _halves(box)
                elif root.imag > -ORIGIN * abs(root):
                    roots.append(root)
    return roots


def _count(f: Characteristic, box: Rectangle) -> int:
    left, right, bottom, top = box
    x, y = np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]])
    corners = x + 1j * y
    s = np.append(np.linspace(corners[:-1], corners[1:], 16, endpoint=False).T, corners[0])
    value, slope = f(s)
    while len(s) < MOST_POINTS and np.isfinite(value).all():
        turns, step = np.angle(value[1:] * value[:-1].conj()), np.abs(np.diff(s))
        change = np.maximum(step * np.maximum(np.abs(slope[1:]), np.abs(slope[:-1])), np.abs(turns))
        coarse = np.flatnonzero((change > LOG_STEP) & (step > 1e-13 * np.abs(s[1:])))
        if not coarse.size:
            return round(float(turns.sum()) / (2 * math.pi))
        middle = (s[coarse] + s[coarse + 1]) / 2
        s, value, slope = (
            np.insert(old, coarse + 1, new)
            for old, new in zip((s, value, slope), (middle, *f(middle)), strict=True)
        )
    raise DesignError(
        "the model's stability cannot be decided: its delays are too long beside its fastest modes",
        "Leave out the modes far above the sample rate.",
    )


def _only_root(f: Characteristic, box: Rectangle, count: int) -> complex | None:
    """The root in the box by Newton's method, if all `count` of them lie at one point."""
    left, right, bottom, top = box
    centre = complex(left + right, bottom + top) / 2
    s = np.array([centre])
    for _ in range(30):
        step = np.nan_to_num(count / f(s)[1])
        s = s - step
        if not (left <= s[0].real <= right and bottom <= s[0].imag <= top):
            break
        if abs(step[0]) <= 1e-12 ** (1 / count) * abs(s[0]) * (1e-2 if count > 1 else 1.0):
            return complex(s[0])
    return centre if max(right - left, top - bottom) < ORIGIN * abs(centre) else None


def _halves(box: Rectangle) -> list[Rectangle]:
    left, right, bottom, top = box
    if right - left > top - bottom:
        cut = left + 0.4871 * (right - left)
        return [(left, cut, bottom, top), (cut, right, bottom, top)]
    cut = bottom + 0.4871 * (top - bottom)
    return [(left, right, cut, top), (left, right, bottom, cut)]


def is_pole(function: Callable[[AnyArray], ComplexArray], point: complex) -> bool:
    """Whether a function has a principal part at the point, from its values on a small circle."""
    turns = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    with np.errstate(all="ignore"):
        values = function(point + 1e-3 * abs(point) * turns).reshape(len(turns), -1)
        principal = np.abs(turns ** np.arange(1, 5)[:, None] @ values).max(axis=0)
        return bool(np.any(principal > REMOVABLE * np.abs(values).sum(axis=0)))


def unstable(roots: Sequence[complex], cause: str = "the model is unstable") -> DesignError:
    """The refusal of a model with these poles."""
    names = []
    for root in sorted(roots, key=lambda root: -root.real):
        real = f"{root.real if root.real > ORIGIN * abs(root) else 0:.3g}"
        is_pair = abs(root.imag) > 1e-4 * abs(root)
        names.append(f"{real} ± {abs(root.imag):.3g}j" if is_pair else real)
    return DesignError(
        f"{cause}, with roots at {', '.join(dict.fromkeys(names))}",
        "A stable fit would be a different system. Check the signs and delays; a model that is "
        "meant to be unstable must be rational, with at most an input delay.",
    )
