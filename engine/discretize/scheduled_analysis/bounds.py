"""The longest periods at which a method stays stable, and stays accurate, at every frozen point.

These are the stability and performance bounds of Toth et al. (2012); see discretize/scheduled.py.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zedloop.engine.analysis.worst_case import least_on_grids
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.discretize.methods import SCHEDULED, chosen_degree, convergence_order
from zedloop.engine.errors import DesignError
from zedloop.engine.models.modes import growth
from zedloop.engine.models.scheduled.box import Point, describe
from zedloop.engine.models.scheduled.lfr import LFR

# A pole this small, relative to the state matrix's fastest, is an integrator: rounding moves a
# double one by the square root of the machine's precision.
INTEGRATOR = 1e-7
# Growth below this fraction of |pole| T is rounding.
NEUTRAL = 1e-10
# The values of |pole| T that are tried. Past 30, even the highest degree of polynomial is unstable.
RAY = np.concatenate([[0.0], np.geomspace(1e-3, 0.5, 12), np.linspace(0.6, 30, 148)])
BISECTIONS = 36
# Above this many states and inputs, the triangle inequality replaces a visit to each corner.
MOST_CORNER_AXES = 10


class Bound(NamedTuple):
    """A period in seconds and, unless it is infinite, the point that sets it."""

    period: float
    point: Point


def stability_bound(model: LFR, method: str, degree: int | None = None) -> Bound:
    """The first period at which some frozen mode grows that does not in continuous time.

    Integrators are left out. This says nothing of parameters that move.
    """
    degree, region = chosen_degree(method, degree), SCHEDULED[method].stability
    if region == "always" or model.states == 0:
        return Bound(math.inf, {})

    def periods(points: Array) -> Array:
        poles = model.frozen_poles(points)
        sizes = np.abs(poles)
        moving = sizes > INTEGRATOR * sizes.max(axis=1, keepdims=True)
        growing = moving & (poles.real > NEUTRAL * sizes)
        if not (moving & ~growing).any():
            return np.full(len(points), math.inf)
        if region == "scan":
            return _scan(model, method, points, sizes[moving], (~moving).sum(1), growing.sum(1))
        chosen = moving & ~growing & (poles.imag >= 0)
        rays, index = np.unique(np.angle(poles[chosen]), return_inverse=True)
        limits = np.full(poles.shape, math.inf)
        limits[chosen] = (
            _stable_radius(np.exp(1j * rays), region, degree or 1)[index] / sizes[chosen]
        )
        return np.asarray(limits.min(axis=1))

    return Bound(*least_on_grids(periods, model.ranges, zooms=1))


def instability(model: LFR, method: str, sample_time: float, degree: int | None = None) -> str:
    """Why the method fails at this period, naming its bound; empty when it is within it."""
    bound = stability_bound(model, method, degree)
    if sample_time < bound.period:
        return ""
    return (
        f"{method} is stable only for sample times below {bound.period * 1e3:.4g} ms "
        f"(at {describe(bound.point)}), and the sample time is {sample_time * 1e3:.4g} ms"
    )


def _stable_radius(directions: AnyArray, region: str, degree: int) -> Array:
    """How far each ray from the origin runs inside the method's region of stability."""
    if region == "adams-bashforth":
        return _adams_radius(directions)

    def grows(size: Array) -> AnyArray:
        step = size * directions
        change = np.zeros_like(step)
        for k in range(degree, 0, -1):
            change = step / k * (1 + change)
        return np.asarray(growth(change, True) > NEUTRAL * size)

    first = np.argmax(grows(RAY[:, None]), axis=0)
    return _bisect(grows, RAY[first - 1], RAY[first])


def _adams_radius(directions: AnyArray) -> Array:
    """On the region's edge a root is e^(i t), and the edge's angle rises with t."""

    def edge(t: Array) -> AnyArray:
        z = np.exp(1j * t)
        return np.asarray(12 * (z - 1) * z**2 / (23 * z**2 - 16 * z + 5))

    # Up to t = 0.5 the edge hugs the imaginary axis from the right.
    angle, ones = np.maximum(np.angle(directions), np.pi / 2), np.ones(len(directions))
    return np.asarray(
        np.abs(edge(_bisect(lambda t: np.angle(edge(t)) > angle, ones / 2, ones * np.pi)))
    )


def _bisect(fails: Callable[[Array], AnyArray], good: Array, bad: Array) -> Array:
    for _ in range(BISECTIONS):
        middle = (good + bad) / 2
        failed = fails(middle)
        good, bad = np.where(failed, good, middle), np.where(failed, middle, bad)
    return good


def _scan(
    model: LFR, method: str, points: Array, speeds: Array, integrators: AnyArray, growing: AnyArray
) -> Array:
    """Try periods in turn, for a method whose poles are no function of the continuous ones.

    `speeds` are the sizes of the continuous poles. `integrators` and `growing` count, for each
    point, the poles that do not decay anyway. Only the first point to fail gets a finite period.
    """
    rule, n = SCHEDULED[method].rule, model.states
    assert rule is not None

    def failing(T: float) -> AnyArray:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                delta_poles = np.linalg.eigvals(
                    rule(model, T).closed(points)[:, :n, :n] - np.eye(n)
                )
        except (DesignError, np.linalg.LinAlgError):
            return np.ones(len(points), dtype=bool)
        counted = np.abs(delta_poles).argsort(axis=1).argsort(axis=1) >= integrators[:, None]
        grows = growth(delta_poles, True) > NEUTRAL * np.abs(delta_poles) + n * np.finfo(float).eps
        return np.asarray((grows & counted).sum(axis=1) > growing)

    constant = np.linalg.eigvals(model.M[:n, :n])
    shortest = 1e-3 / max(speeds.max(), np.abs(constant).max())
    # Beyond 30 time constants of a growing mode, the other modes drown in its rounding.
    longest = 30 / max(speeds.min() / 30, constant.real.max())
    good, result = 0.0, np.full(len(points), math.inf)
    for T in np.geomspace(shortest, longest, int(10 * math.log10(longest / shortest)) + 2):
        if (failed := failing(T)).any():
            points, integrators, growing = points[failed], integrators[failed], growing[failed]
            period = _bisect(lambda t: np.asarray(failing(float(t)).any()), np.array(good), T)
            first = failing(float(period) + (T - good) * 2.0 ** (1 - BISECTIONS))
            result[np.flatnonzero(failed)[np.argmax(first)]] = period
            break
        good = T
    return result


def performance_bound(
    model: LFR, method: str, tolerance: float, degree: int | None = None
) -> Bound:
    """The period at which the local error's leading term is `tolerance` of the largest state.

    That term is c T^(k+1) times the (k+1)-th derivative of x for a method of order k, taken over
    the parameters and the corners of the box in which no state or input exceeds 1.
    """
    order, n = convergence_order(method, degree), model.states
    if math.isinf(order) or n == 0:
        return Bound(math.inf, {})
    k, axes = int(order), n + model.inputs
    constant = SCHEDULED[method].error_constant(k)
    solved = model.M[:n, :n] if SCHEDULED[method].solves_constant_part else 0.0

    def periods(points: Array) -> Array:
        slope = model.closed(points)[:, :n]
        A = slope[:, :, :n]
        unit = np.abs(np.linalg.eigvals(A)).max() or 1.0  # of time, so that no power overflows
        term = (A - solved) / unit @ np.linalg.matrix_power(A / unit, k - 1) @ slope / unit
        if axes > MOST_CORNER_AXES:
            peak = np.linalg.norm(np.abs(term).sum(axis=2), axis=1)
        else:
            corners = np.array(list(itertools.product([1.0], *[[1.0, -1.0]] * (axes - 1))))
            peak = np.linalg.norm(term @ corners.T, axis=1).max(axis=1)
        allowed = np.full(len(points), math.inf)
        np.divide(tolerance * math.sqrt(n) / constant, peak, out=allowed, where=peak > 0)
        return np.asarray(allowed ** (1 / (k + 1)) / unit)

    return Bound(*least_on_grids(periods, model.ranges, zooms=1))
