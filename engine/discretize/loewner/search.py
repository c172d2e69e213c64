"""Choosing the stable part: the paper's Algorithm 1, and the search that refines it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.loewner.decomposition import Decomposition
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import EVEN_POINTS, hold
from zedloop.engine.fitting.grids import spacing, thinned
from zedloop.engine.fitting.least_squares import FitData, least_squares, padded
from zedloop.engine.fitting.loewner import Pencil, from_circle
from zedloop.engine.fitting.minimax import minimax
from zedloop.engine.fitting.nehari import balanced_realisation
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response, merged
from zedloop.engine.models.modes import is_stable
from zedloop.engine.models.state_space import StateSpace, static

Projection = Callable[[StateSpace], StateSpace]

# The paper's grid: 100 even points that stop 1e-3 rad/s short of each end when h is 0.4 s.
PAPER_POINTS, PAPER_EDGE = 100, 4e-4
# An error below this fraction of the peak is lost in float32's rounding.
NEGLIGIBLE = 1e-6
# An error within this factor of the best counts as equal: NEAR if the order is free, else SAME.
NEAR, SAME = 1.05, 1.005
# The fit aims at this multiple of the floor. Getting nearer would cost accuracy everywhere else.
CLOSEST = 1.002
# Tustin's error in the loop's band is within this factor of the hold's own. If the order is free,
# no states are spent on doing better.
TUSTIN_ERROR = 1.3
# The most states tried for a model with no state space, and beyond those of one that has.
MOST_STATES, SPARE_STATES = 64, 8
# The sharpness of the smooth maximum, stage by stage; the error is then right to about 1 / that.
SEARCHING, FINAL = (4, 16, 64, 256), (256, 1024, 4096)
# Later stages lower the error by at most the fraction PROSPECT / (the sharpness so far).
PROSPECT = 4.0
# The most rounds of adding points. They stop once the error between points is at most MET times
# that on them.
EXCHANGES, MET = 3, 1.001
# A constant behind the hold has the error |1 + 2j / pi| at Nyquist, 1.185 times the floor.
HELD_CONSTANT = 1.19
# The loop's band: loops cross over below this many radians a sample, so errors there count more.
LOOP_BAND = 0.3


def interpolated(
    parts: Decomposition, most: int | None, project: Projection, k: int | None = None
) -> StateSpace:
    """Algorithm 1, with k raised for as long as projection brings the order back within `most`."""
    band, pencil = parts.band, _plain_pencil(parts)
    data = parts.data(band.omega)
    first = min(pencil.rank, k if k is not None else most or 0)
    last = first if k is not None or most == 0 else pencil.rank
    errors: dict[StateSpace, float] = {}
    for model in _projected(pencil, range(first, last + 1), project):
        if most is not None and model.states > most:
            break
        if data.dc is not None:
            model = replace(model, D=model.D + data.dc - Response(model)(0.0)[0].real)
        errors[model] = data.worst_error(model)
        enough = NEAR * band.floor if model.states else 0.0
        if most is None and errors[model] <= enough + NEGLIGIBLE:
            return model
    if not errors:
        raise DesignError(
            "plain interpolation gives no stable model of that order",
            "Raise the order, or set refine = true.",
            "discretize.order",
        )
    # Under a high floor a constant has about the least error, but it is useless as a model.
    errors = {model: error for model, error in errors.items() if model.states} or errors
    enough = min(errors.values()) * (NEAR if most is None else 1)
    return next(model for model, error in errors.items() if error <= enough)


def _plain_pencil(parts: Decomposition) -> Pencil:
    """On the paper's grid, unless the model is measured or has dynamics below its second point."""
    band, h = parts.band, parts.h
    omega = np.linspace(PAPER_EDGE, np.pi - PAPER_EDGE, PAPER_POINTS) / h
    if not band.measured:
        values = parts.data(omega).values
        slow = parts.data(band.omega[band.omega <= omega[1]]).values
        if gains(slow - values[1]).max(initial=0.0) <= gains(values[1:2])[0] / 2:
            return Pencil(omega * h, values)
    return _weighted_pencil(parts, band.omega, 2 * PAPER_POINTS)


def _weighted_pencil(parts: Decomposition, omega: Array, points: int) -> Pencil:
    """With quadrature weights, under which truncation is close to balanced on any grid."""
    omega = omega[thinned(len(omega) - 1, points)]
    data = parts.data(omega)
    return Pencil(omega * parts.h, data.values, np.sqrt(spacing(omega) * data.weight))


def _projected(pencil: Pencil, orders: range, project: Projection) -> Iterator[StateSpace]:
    for model in pencil.models(*orders):
        try:
            stable = project(model)
            if is_stable(stable):
                yield stable
        except (np.linalg.LinAlgError, FloatingPointError):  # a pole is on the unit circle
            continue


@dataclass(frozen=True)
class _Scored:
    model: StateSpace
    error: float
    loop_error: float  # in the loop's band, relative to that of G itself behind the hold
    reachable: float = np.inf  # if the fit was stopped early, the least error it might have had


def _scored(model: StateSpace, data: FitData, loop_weight: Array) -> _Scored:
    errors = data.errors(model)
    return _Scored(model, (errors * data.weight).max(), float(np.linalg.norm(errors * loop_weight)))


class Refinement:
    """The search over orders, each fitted from the best of several sets of poles.

    `rival` is the error of the best classical method, which the result should not exceed.
    """

    def __init__(
        self, parts: Decomposition, most: int | None, project: Projection, rival: float
    ) -> None:
        band, stable = parts.band, parts.original.stable
        self.parts, self.project = parts, project
        self.near, self.loop_goal = (NEAR, TUSTIN_ERROR) if most is None else (SAME, 1.0)
        channels = min(band.model.inputs, band.model.outputs)
        absorbed = int(parts.absorbed / parts.h)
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
            self.omega = merged(band.omega, ripples[1:], edge)
        self.data, self.loop_weight = parts.data(self.omega), self._loop_weight(self.omega)
        # The higher the floor, the less the worst error says: at 100%, Gd = 0 is optimal. So the
        # cap on that error is loosened, and the freedom goes to the error in the loop's band.
        floor = band.floor
        loose = min(floor * min(CLOSEST + floor**2, HELD_CONSTANT), rival / CLOSEST)
        self.cap = max(loose, floor * CLOSEST, NEGLIGIBLE / 2)
        self.cap += parts.original.exact.noise
        self.pencil = _weighted_pencil(parts, self.omega, max(200, 3 * self.most // channels))
        self.projected: dict[int, list[StateSpace]] = {}
        self.attempts: dict[int, _Scored] = {}

    def best(self) -> StateSpace:
        """Double the order until the cap is met, then bisect for the least that is as good."""
        order = min(2, self.most)
        while order < self.most:
            if self._good(self._attempt(order, self.cap), self.cap, self.loop_goal):
                break
            order = min(2 * order, self.most)
        if order == self.most:
            self._attempt(order, np.inf)
        goal = max(min(attempt.error for attempt in self.attempts.values()), self.cap)
        loop_goal = min(a.loop_error for a in self.attempts.values() if self._good(a, goal, np.inf))
        loop_goal = max(self.loop_goal, NEAR * loop_goal)
        high = min(n for n, a in self.attempts.items() if self._good(a, goal, loop_goal))
        failed = [n for n, a in self.attempts.items() if a.reachable > self.near * goal]
        low = max((n for n in failed if n < high), default=-1)
        while high - low > 1:
            middle = (low + high) // 2
            if self._good(self._attempt(middle, goal), goal, loop_goal):
                high = middle
            else:
                low = middle
        return self._polished(self.attempts[high].model)

    def _good(self, attempt: _Scored, goal: float, loop_goal: float) -> bool:
        return self._meets(attempt.error, goal) and attempt.loop_error <= loop_goal

    def _meets(self, error: float, goal: float) -> bool:
        return error <= self.near * goal + NEGLIGIBLE / 2

    def _loop_weight(self, omega: Array) -> Array:
        """Weights for the error relative to the gain, by decade, up to where loops cross over."""
        band, h = self.parts.band, self.parts.h
        sizes, R = gains(band.response(omega)), hold(omega, h)[:, 0, 0]
        loop_weight = np.sqrt(spacing(np.log(omega))) / (1 + (omega * h / LOOP_BAND) ** 2)
        loop_weight /= band.local_gain(omega)
        noise = self.parts.original.exact.noise * band.peak / band.weight(omega)
        usual = np.linalg.norm(loop_weight * (sizes * np.abs(1 - R) + noise))
        return np.asarray(loop_weight * np.abs(R) / usual, dtype=np.float64)

    def _attempt(self, order: int, goal: float) -> _Scored:
        data = self.data
        even = data.weight * np.sqrt(spacing(self.omega)) / self.cap
        weight = np.hypot(even, self.loop_weight)
        start, _ = least_squares(self._starts(order), data, weight, steps=8)
        for sharp in SEARCHING:
            start = minimax(start, data, self.loop_weight, self.cap, [sharp])
            attempt = _scored(start, data, self.loop_weight)
            reachable = attempt.error / (1 + PROSPECT / sharp)
            if not self._meets(reachable, goal):
                attempt = replace(attempt, reachable=reachable)
                break
        self.attempts[order] = attempt
        return attempt

    def _starts(self, order: int) -> list[StateSpace]:
        """Interpolants of about this order, ZOH and Tustin, and the fits of the nearest orders."""
        starts = [static(np.zeros(self.pencil.shape))]
        for k in range(max(order - 1, 0), order + 4):
            if k not in self.projected:
                self.projected[k] = list(_projected(self.pencil, range(k, k + 1), self.project))
            starts += self.projected[k]
        stable, h = self.parts.original.stable, self.parts.h
        if stable is not None:
            starts += [from_circle(method(stable, h)) for method in (zoh, tustin)]
        starts += [
            self.attempts[n].model for n in sorted(self.attempts, key=lambda n: abs(n - order))[:2]
        ]
        return [padded(_truncated(start, order), order) for start in starts]

    def _polished(self, model: StateSpace) -> StateSpace:
        """Add the error's peaks between the points, and fit again (Remez's exchange)."""
        omega = fine = self.omega
        if not self.parts.band.measured:
            fine = np.append(np.linspace(omega[:-1], omega[1:], 11, endpoint=False).T, omega[-1])
        fine_data, loop_weight = self.parts.data(fine), self._loop_weight(fine)
        tried = [_scored(model, fine_data, loop_weight)]
        for _ in range(EXCHANGES):
            errors = fine_data.errors(model) * fine_data.weight
            peaks = (errors[1:-1] > errors[:-2]) & (errors[1:-1] >= errors[2:])
            omega = np.union1d(omega, fine[1:-1][peaks])
            data = self.parts.data(omega)
            model = minimax(model, data, self._loop_weight(omega), self.cap, FINAL)
            tried.append(_scored(model, fine_data, loop_weight))
            if tried[-1].error <= MET * data.worst_error(model):
                break
        return min(tried, key=lambda a: (max(a.error, MET * self.cap), a.loop_error)).model


def _truncated(model: StateSpace, order: int) -> StateSpace:
    if model.states <= order:
        return model
    model, _ = balanced_realisation(model)
    return replace(model, A=model.A[:order, :order], B=model.B[:order], C=model.C[:, :order])
