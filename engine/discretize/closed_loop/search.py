"""From many starts to one stabilising controller, for each kind of objective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import AnalogLoop, decaying_poles, merged
from zedloop.engine.discretize.closed_loop.indices import norm
from zedloop.engine.discretize.closed_loop.initial_guesses import Member, Surrogate, softened
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.discretize.closed_loop.minimax import Minimax
from zedloop.engine.discretize.closed_loop.response import ResponseCost
from zedloop.engine.discretize.closed_loop.stabilization import Guard
from zedloop.engine.models.modes import split_integrators
from zedloop.engine.models.state_space import StateSpace

# Starts that get a short run, the steps of that, and the steps of the winner's long run.
TRIED, SHORT, LONG = 5, 30, 150
# When so few starts stabilise the loop, the nearest of the others are pushed until they do.
ENOUGH_STABLE, RESCUES = 2, 8
SOFTER = (0.5, 0.2, 0.05)
# A norm this near to its lower bound, or to its value on the grid, needs no more work.
CLOSE = 1.002
# Times that peaks between grid points are added to the grid.
EXCHANGES = 4


@dataclass(frozen=True)
class Search:
    loop: AnalogLoop
    guard: Guard
    surrogate: Surrogate
    starts: list[Member]
    progress: Callable[[float], None]

    def response(self, load: float) -> list[StateSpace]:
        """The best match of the analog response, calmed and as found; none if none is stable."""
        cost = ResponseCost(self.loop, self.guard, load)
        found = self._short_runs(cost)
        if not found:
            return []
        family, x = found[0]
        # A coarse grid would let a sharp resonance of the sampled loop hide between its points.
        cost = ResponseCost(self.loop, self.guard, load, self.guard.poles(family.model(x)))
        x = cost.minimised(family, x, LONG)
        self.progress(0.9)
        return [family.model(cost.calmed(family, x, LONG)), family.model(x)]

    def index(self, operator: Operator, bound: float) -> list[StateSpace]:
        """The stabilising controller with the least norm, which cannot be below `bound`."""
        omega = self.surrogate.omega
        minimax = Minimax(operator, omega, self.guard)
        goal = CLOSE * max(bound, minimax.floor)
        ranked = sorted(self.starts, key=lambda member: minimax.level(*member))[: TRIED + 2]
        found, escaped = [], np.inf
        for i, (family, start) in enumerate(ranked):
            x = minimax.minimised(family, start, SHORT)
            self.progress(0.2 + 0.4 * (i + 1) / len(ranked))
            if not self._allows((family, x)):
                escaped = min(escaped, minimax.level(family, x))
                continue
            found.append((family, x))
            if minimax.level(family, x) <= goal:
                break
        if not found or escaped * CLOSE < min(minimax.level(*member) for member in found):
            stable = sorted(self._stable_starts(), key=lambda member: minimax.level(*member))
            found += [(family, minimax.guarded(family, x, SHORT)) for family, x in stable[:3]]
        if not found:
            return []
        family, x = min(found, key=lambda member: minimax.level(*member))
        best, least = family.model(x), np.inf
        for i in range(EXCHANGES):
            trial = minimax.minimised(family, x, LONG)
            x = trial if self._allows((family, trial)) else minimax.guarded(family, x, SHORT)
            model = family.model(x)
            value, peaks = norm(operator, model)
            self.progress(0.6 + 0.35 * (i + 1) / EXCHANGES)
            if value < least:
                best, least = model, value
            if value <= CLOSE * minimax.level(family, x):
                break
            poles = decaying_poles(split_integrators(model)[1])
            omega = merged([omega, peaks, self.loop.grid(poles)], 0.0, np.inf)
            minimax = Minimax(operator, omega, self.guard)
        return [best]

    def _short_runs(self, cost: ResponseCost) -> list[Member]:
        def rms(member: Member) -> float:
            return cost.rms(member[0].model(member[1]))

        ranked, found = sorted(self._stable_starts(), key=rms)[:TRIED], []
        for i, (family, x) in enumerate(ranked):
            found.append((family, cost.minimised(family, x, SHORT)))
            self.progress(0.2 + 0.5 * (i + 1) / len(ranked))
        return sorted(found, key=rms)

    def _allows(self, member: Member) -> bool:
        return self.guard.allows(member[0].model(member[1]))

    def _stable_starts(self) -> list[Member]:
        stable = [member for member in self.starts if self._allows(member)]
        if len(stable) >= ENOUGH_STABLE:
            return stable
        softer = [softened(member, gain) for gain in SOFTER for member in self.starts]
        stable += [member for member in softer if self._allows(member)]
        # Less gain always brings a loop near to stability, but may be no way into it.
        for pool in (self.starts, softer):
            nearest = sorted(pool, key=lambda member: self.guard.growth(member[0].model(member[1])))
            for family, x in nearest[:RESCUES]:
                if len(stable) >= ENOUGH_STABLE:
                    return stable
                scale = np.linalg.norm(self.surrogate.jacobian(family, x), axis=0)
                member = family, self.guard.rescued(family, x, scale)
                if self._allows(member):
                    stable.append(member)
        return stable
