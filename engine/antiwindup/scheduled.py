"""Anti-windup for a scheduled controller: time-invariant gains, each for a region of the box."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from zedloop.engine.antiwindup.gain import NO_DECAY, Windup, antiwindup
from zedloop.engine.antiwindup.rest import settled_output
from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.models.modes import split
from zedloop.engine.models.scheduled.box import Point, ends, grid, named
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace

# A region is split while, at some point, it recovers this many times slower than with the
# time-invariant gain for that point. Beyond the second ratio there is a warning.
NEAR_ENOUGH, TOO_SLOW = 2.0, 10.0
MOST_REGIONS = 16
# Decay rates per sample above this count as equal, since nothing that fast winds up.
PROMPT = 0.2
# The number of points in each region at which a gain must not make the saturated controller less
# stable.
CHECKED = 65
# The relative tolerance between the scheduled steady output and the time-invariant ones.
ALIKE = 0.1


@dataclass(eq=False)
class GainRegion:
    """A part of the box: a leaf with its gain, or two `halves` on either side of `edge`."""

    low: Array
    high: Array
    gain: Array
    mismatch: float  # the log of the worst ratio between its decay rate and the ideal one
    weak: Point | None  # where it is too slow
    axis: int = 0
    edge: float = math.nan
    halves: list["GainRegion"] = field(default_factory=list)

    def leaves(self) -> Iterator["GainRegion"]:
        if not self.halves:
            yield self
        for half in self.halves:
            yield from half.leaves()


@dataclass(frozen=True, eq=False)
class ScheduledWindup:
    """As `Windup`, with `steady` a static LFR, and with the gain of the region that p is in.

    That gain is multiplied by p[axis] - end for each (axis, end) of `faces`. On such a face of the
    box the integrator is switched off, and a correction would leave a permanent offset in it.
    """

    root: GainRegion
    faces: tuple[tuple[int, float], ...]
    steady: LFR | None = None

    @property
    def weak(self) -> Point | None:
        """A point where the controller unwinds much too slowly, if one was found."""
        return next((region.weak for region in self.root.leaves() if region.weak), None)


def scheduled_windup(model: LFR, limited: AnyArray) -> ScheduledWindup:
    """Regions are halved where one gain cannot serve. Gains are judged at frozen points."""
    n, (low, high) = model.states, ends(model.ranges)
    if n == 0 or not limited.any():
        return ScheduledWindup(GainRegion(low, high, np.zeros((n, model.outputs)), 0.0, None), ())
    axes = sorted(set(model.owner.tolist()))

    def sample(low: Array, high: Array, budget: int) -> Array:
        inner = grid(low[axes], high[axes], budget)
        points = np.tile(low, (len(inner), 1))
        points[:, axes] = inner
        return points

    @cache
    def frozen(*point: float) -> Windup:
        return antiwindup(model.freeze(point), limited)

    def rule(*point: float) -> Array:
        return frozen(*point).gain

    def decays(points: Array, gains: Array) -> Array:
        systems = model.closed(points)
        poles = np.linalg.eigvals(systems[:, :n, :n] - gains @ systems[:, n:, :n])
        return np.asarray(-np.log(np.maximum(np.abs(poles).max(axis=-1), math.exp(-PROMPT))))

    few = 5 if len(axes) < 2 else 9 if len(axes) < 4 else 16
    whole, nothing = sample(low, high, few), np.zeros((n, model.outputs))
    idle = np.array([not rule(*point).any() for point in whole])
    idle &= decays(whole, nothing) < NO_DECAY
    faces = tuple(
        (axis, float(end))
        for axis in axes
        for end in (low[axis], high[axis])
        if idle[whole[:, axis] == end].all() and not idle.all()
    )

    def factor(points: Array) -> Array:
        sides = [points[:, axis] - end for axis, end in faces]
        return np.asarray(np.prod([np.ones(len(points)), *sides], axis=0))[:, None, None]

    def fitted(low: Array, high: Array) -> GainRegion:
        points, checked = sample(low, high, few), sample(low, high, CHECKED)
        ideal = np.array([rule(*point) for point in points])
        wanted = np.maximum(decays(points, ideal), NO_DECAY)
        active = factor(points).ravel() != 0
        gains = np.array([*(ideal[active] / factor(points[active])), nothing])
        reached = np.maximum(decays(points, gains[:, None] * factor(points)), NO_DECAY)
        slowness = np.log(wanted / reached)
        # Too slow is windup, while too fast only leaves the limit early, which counts for less.
        mismatches = np.maximum(slowness, np.log1p(np.maximum(-slowness, 0))).max(axis=1)
        floor = np.minimum(decays(checked, nothing), 0) - NO_DECAY
        best = next(
            k
            for k in np.argsort(mismatches, kind="stable")
            if np.all(decays(checked, gains[k] * factor(checked)) >= floor)
        )
        worst = int(np.argmax(slowness[best]))
        slow = slowness[best, worst] > math.log(TOO_SLOW)
        weak = named(model.ranges, points[worst]) if slow else None
        return GainRegion(low, high, gains[best], float(mismatches[best]), weak)

    def variation(region: GainRegion, axis: int) -> float:
        """How much the rule's gain differs between the two ends of an axis."""
        points = sample(region.low, region.high, few)
        sizes = []
        for end in (region.low[axis], region.high[axis]):
            side = points[(points[:, axis] == end) & (factor(points).ravel() != 0)]
            gains = [rule(*point) / f for point, f in zip(side, factor(side), strict=True)]
            sizes.append(np.mean(gains, axis=0) if gains else region.gain)
        return float(np.abs(sizes[0] - sizes[1]).max() / (min(np.abs(sizes).max((1, 2))) + 1e-300))

    root = fitted(low, high)
    for _ in range(MOST_REGIONS - 1):
        poor = [region for region in root.leaves() if region.mismatch > math.log(NEAR_ENOUGH)]
        if not poor or not axes:
            break
        # Size counts too, or all the regions would be spent on one jump in the rule's gain.
        region = max(
            poor, key=lambda c: c.mismatch * np.prod((c.high - c.low) / (high - low)) ** 0.25
        )
        region.axis = axes[int(np.argmax([variation(region, axis) for axis in axes]))]
        region.edge = _middle(region.low[region.axis], region.high[region.axis])
        cut = np.arange(len(low)) == region.axis
        region.halves = [
            fitted(region.low, np.where(cut, region.edge, region.high)),
            fitted(np.where(cut, region.edge, region.low), region.high),
        ]
    steadies = [(point, own) for point in whole if (own := frozen(*point).steady) is not None]
    steady = _steady(model, steadies, limited) if steadies else None
    return ScheduledWindup(root, faces, steady)


def _steady(model: LFR, known: list[tuple[Array, Array]], limited: AnyArray) -> LFR | None:
    """The output with the fast modes settled, if one choice of them gives the `known` answers."""
    frozen = model.freeze(known[len(known) // 2][0])
    dual = StateSpace(frozen.A.T, frozen.C.T, frozen.B.T, frozen.D.T, frozen.sample_time)
    points, expected = (np.array(column) for column in zip(*known, strict=True))
    sizes = np.abs(model.closed(points)[:, model.states :]).max(axis=0)
    radii = np.unique(np.abs(frozen.poles()))
    for cut in ((radii[1:] + radii[:-1]) / 2)[::-1]:

        def is_fast(poles: ComplexArray, cut: float = cut) -> AnyArray:
            return np.abs(poles) < cut

        V, W = (split(side, is_fast)[2] for side in (frozen, dual))
        steady = settled_output(model, V, W) if V.size and V.shape == W.shape else None
        if steady and np.allclose(steady.closed(points), expected, ALIKE, NO_DECAY * sizes):
            return replace(steady, M=steady.M * np.append(np.ones(steady.size), limited)[:, None])
    return None


def _middle(low: float, high: float) -> float:
    """Geometric when the range keeps one sign, since gains then tend to go as its powers."""
    return math.copysign(math.sqrt(low * high), low) if low * high > 0 else (low + high) / 2
