"""Choosing the stable part: the paper's Algorithm 1, and the search that refines it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.loewner.decomposition import Problem
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import EVEN_POINTS, gains, hold
from zedloop.engine.fitting.least_squares import Target, least_squares, padded, spacing
from zedloop.engine.fitting.loewner import Pencil, from_circle, thinned
from zedloop.engine.fitting.minimax import minimax
from zedloop.engine.fitting.nehari import balanced_realisation
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import is_stable
from zedloop.engine.models.state_space import Array, StateSpace, static

Projection = Callable[[StateSpace], StateSpace]

# The paper's grid: 100 even points that stop 1e-3 rad/s short of each end when h is 0.4 s.
PAPER_POINTS, PAPER_EDGE = 100, 4e-4
# Errors below this share of the peak drown in float32's rounding.
UNSEEN = 1e-6
# An error within this factor of the best is as good, with no order given and with one.
NEAR, SAME = 1.05, 1.005
# The fit aims no nearer the floor than this factor; the last bit would cost all other accuracy.
CLOSEST = 1.002
# With no order given, no states are spent on beating Tustin, which comes within this factor of
# the hold's own error in the loop's band.
USUAL = 1.3
# The most states tried for a model with no state space, and beyond those of one that has.
MOST_STATES, SPARE_STATES = 64, 8
# The sharpness of the smooth maximum, stage by stage; the error is then right to about 1 / that.
SEARCHING, FINAL = (4, 16, 64, 256), (256, 1024, 4096)
# Later stages lower the error by no more than this share, divided by the sharpness so far.
PROSPECT = 4.0
# Rounds of adding points, which stop once the error between them is within MET of that on them.
EXCHANGES, MET = 3, 1.001
# Holding a constant misses it at Nyquist by |1 + 2j / pi|, 1.185 times the floor.
HELD_CONSTANT = 1.19
# Loops cross over below this many radians a sample, so errors there count for more.
LOOP_BAND = 0.3


def interpolated(
    problem: Problem, most: int | None, project: Projection, k: int | None = None
) -> StateSpace:
    """Algorithm 1, with k raised for as long as projection brings the order back within `most`."""
    band, pencil = problem.band, _plain_pencil(problem)
    target = problem.target(band.omega)
    first = min(pencil.rank, k if k is not None else most or 0)
    last = first if k is not None or most == 0 else pencil.rank
    tried: list[tuple[float, StateSpace]] = []
    for model in _projected(pencil, range(first, last + 1), project):
        if most is not None and model.states > most:
            break
        if target.dc is not None:
            model = replace(model, D=model.D + target.dc - Response(model)(0.0)[0].real)
        tried.append((float((target.misfit(model) * target.weight).max()), model))
        if most is None and tried[-1][0] <= NEAR * band.floor * bool(model.states) + UNSEEN:
            return model
    if not tried:
        raise DesignError(
            "plain interpolation gives no stable model of that order",
            "Raise the order, or set refine = true.",
            "discretize.order",
        )
    # Under a high floor a constant has about the least error, yet it is no model of anything.
    tried = [(error, model) for error, model in tried if model.states] or tried
    best = min(error for error, _ in tried)
    return next(model for error, model in tried if error <= best * (NEAR if most is None else 1))


def _plain_pencil(problem: Problem) -> Pencil:
    """On the paper's grid, unless the model is measured or lives below that grid's second point."""
    band, h = problem.band, problem.h
    omega = np.linspace(PAPER_EDGE, np.pi - PAPER_EDGE, PAPER_POINTS) / h
    if not band.measured:
        values = problem.target(omega).values
        slow = problem.target(band.omega[band.omega <= omega[1]]).values
        if gains(slow - values[1]).max(initial=0.0) <= gains(values[1:2])[0] / 2:
            return Pencil(omega * h, values)
    return _weighted_pencil(problem, band.omega, 2 * PAPER_POINTS)


def _weighted_pencil(problem: Problem, omega: Array, points: int) -> Pencil:
    """With quadrature weights, under which truncation is close to balanced on any grid."""
    omega = omega[thinned(len(omega) - 1, points)]
    target = problem.target(omega)
    return Pencil(omega * problem.h, target.values, np.sqrt(spacing(omega) * target.weight))


def _projected(pencil: Pencil, orders: range, project: Projection) -> Iterator[StateSpace]:
    for model in pencil.models(*orders):
        try:
            stable = project(model)
            if is_stable(stable):
                yield stable
        except (np.linalg.LinAlgError, FloatingPointError):  # a pole on the circle has no side
            continue


@dataclass(frozen=True)
class _Attempt:
    model: StateSpace
    error: float
    low_error: float  # in the loop's band, relative to that of G itself behind the hold
    reachable: float = np.inf  # the least error that a fit cut short might yet have come to


class Refinement:
    """The search over orders, each fitted from the best of several sets of poles.

    `rival` is the error of a classical method that the result is to stay under.
    """

    def __init__(
        self, problem: Problem, most: int | None, project: Projection, rival: float
    ) -> None:
        band, stable = problem.band, problem.subject.stable
        self.problem, self.project = problem, project
        self.near, self.usual = (NEAR, USUAL) if most is None else (SAME, 1.0)
        channels = min(band.model.inputs, band.model.outputs)
        absorbed = int(problem.absorbed / problem.h)
        limit = max(MOST_STATES, most or 0)
        if stable is not None:
            limit = stable.states + min((SPARE_STATES + absorbed) * channels, MOST_STATES)
        if band.measured:
            limit = min(limit, len(band.omega) * channels // 2)
        self.most = limit if most is None else min(most, limit)
        self.omega = band.omega
        if not band.measured:
            ripples = np.linspace(0, band.top, EVEN_POINTS * min(1 + absorbed // 24, 8) + 1)
            edge = band.top * (1 - np.array([1, 2, 4, 12]) / 1024)
            self.omega = np.unique(np.concatenate([band.omega, ripples[1:], edge]))
            self.omega = self.omega[np.append(np.diff(self.omega) > 1e-9 * self.omega[1:], True)]
        self.target, self.care = problem.target(self.omega), self._care(self.omega)
        # Once the floor is high, the worst error says little: all the way up to 100%, where
        # Gd = 0 is optimal. So the cap loosens, and the room is spent on the loop's band.
        floor = band.floor
        loose = min(floor * min(CLOSEST + floor**2, HELD_CONSTANT), rival / CLOSEST)
        self.cap = max(loose, floor * CLOSEST, UNSEEN / 2)
        self.cap += problem.subject.parts.noise
        self.pencil = _weighted_pencil(problem, self.omega, max(200, 3 * self.most // channels))
        self.projected: dict[int, list[StateSpace]] = {}
        self.attempts: dict[int, _Attempt] = {}

    def best(self) -> StateSpace:
        """Double the order until the cap is met, then bisect for the least that is as good."""
        order = min(2, self.most)
        while order < self.most and not self._good(
            self._attempt(order, self.cap), self.cap, self.usual
        ):
            order = min(2 * order, self.most)
        if order == self.most:
            self._attempt(order, np.inf)
        goal = max(min(attempt.error for attempt in self.attempts.values()), self.cap)
        low_goal = min(a.low_error for a in self.attempts.values() if self._good(a, goal, np.inf))
        low_goal = max(self.usual, NEAR * low_goal)
        high = min(n for n, a in self.attempts.items() if self._good(a, goal, low_goal))
        failed = [n for n, a in self.attempts.items() if a.reachable > self.near * goal]
        low = max((n for n in failed if n < high), default=-1)
        while high - low > 1:
            middle = (low + high) // 2
            if self._good(self._attempt(middle, goal), goal, low_goal):
                high = middle
            else:
                low = middle
        return self._polished(self.attempts[high].model)

    def _good(self, attempt: _Attempt, goal: float, low_goal: float) -> bool:
        return attempt.error <= self.near * goal + UNSEEN / 2 and attempt.low_error <= low_goal

    def _care(self, omega: Array) -> Array:
        """Weights for the error relative to the gain, by decade, up to where loops cross over."""
        band, h = self.problem.band, self.problem.h
        sizes, R = gains(band.response(omega)), hold(omega, h)[:, 0, 0]
        care = np.sqrt(spacing(np.log(omega))) / (1 + (omega * h / LOOP_BAND) ** 2)
        care /= band.local_gain(omega)
        scatter = self.problem.subject.parts.noise * band.peak / band.weight(omega)
        usual = np.linalg.norm(care * (sizes * np.abs(1 - R) + scatter))
        return np.asarray(care * np.abs(R) / usual, dtype=np.float64)

    def _attempt(self, order: int, goal: float) -> _Attempt:
        target = self.target
        even = target.weight * np.sqrt(spacing(self.omega)) / self.cap
        weight = np.hypot(even, self.care)
        basis, _ = least_squares(self._starts(order), target, weight, steps=8)
        start = basis.realise(basis.solve(target.factors(weight))[0])
        for sharp in SEARCHING:
            start = minimax(start, target, self.care, self.cap, [sharp])
            attempt = self._judged(start, target, self.care)
            attempt = replace(attempt, reachable=attempt.error / (1 + PROSPECT / sharp))
            if attempt.reachable > self.near * goal + UNSEEN / 2:
                break
        else:
            attempt = replace(attempt, reachable=np.inf)
        self.attempts[order] = attempt
        return attempt

    def _starts(self, order: int) -> list[StateSpace]:
        """Poles from the pencil at each k that projects to about this order, and from elsewhere."""
        starts = [static(np.zeros(self.pencil.shape))]
        for k in range(max(order - 1, 0), order + 4):
            if k not in self.projected:
                self.projected[k] = list(_projected(self.pencil, range(k, k + 1), self.project))
            starts += self.projected[k]
        stable, h = self.problem.subject.stable, self.problem.h
        if stable is not None:
            starts += [from_circle(method(stable, h)) for method in (zoh, tustin)]
        starts += [
            self.attempts[n].model for n in sorted(self.attempts, key=lambda n: abs(n - order))[:2]
        ]
        return [padded(_truncated(start, order), order) for start in starts]

    def _judged(self, model: StateSpace, target: Target, care: Array) -> _Attempt:
        misses = target.misfit(model)
        return _Attempt(model, (misses * target.weight).max(), float(np.linalg.norm(misses * care)))

    def _polished(self, model: StateSpace) -> StateSpace:
        """Add the error's peaks between the points, and fit again (Remez's exchange)."""
        omega = fine = self.omega
        if not self.problem.band.measured:
            fine = np.append(np.linspace(omega[:-1], omega[1:], 11, endpoint=False).T, omega[-1])
        judge, care = self.problem.target(fine), self._care(fine)
        tried = [self._judged(model, judge, care)]
        for _ in range(EXCHANGES):
            misses = judge.misfit(model) * judge.weight
            peaks = (misses[1:-1] > misses[:-2]) & (misses[1:-1] >= misses[2:])
            omega = np.union1d(omega, fine[1:-1][peaks])
            target = self.problem.target(omega)
            model = minimax(model, target, self._care(omega), self.cap, FINAL)
            tried.append(self._judged(model, judge, care))
            if tried[-1].error <= MET * (target.misfit(model) * target.weight).max():
                break
        return min(tried, key=lambda a: (max(a.error, MET * self.cap), a.low_error)).model


def _truncated(model: StateSpace, order: int) -> StateSpace:
    if model.states <= order:
        return model
    even = balanced_realisation(model)[0]
    return replace(even, A=even.A[:order, :order], B=even.B[:order], C=even.C[:, :order])
