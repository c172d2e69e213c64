"""From many initial guesses to one stabilising controller, for each kind of objective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import decaying_poles
from zedloop.engine.discretize.closed_loop.indices import norm
from zedloop.engine.discretize.closed_loop.least_squares import FrobeniusCost
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.discretize.closed_loop.minimax import Minimax
from zedloop.engine.discretize.closed_loop.parametrization import Tunable
from zedloop.engine.discretize.closed_loop.response import ResponseCost
from zedloop.engine.discretize.closed_loop.stabilization import StabilityConstraint
from zedloop.engine.models.frequency import merged
from zedloop.engine.models.state_space import StateSpace

# The guesses that get a short run, the steps of that run, and those of the winner's long run.
TRIED, SHORT, LONG = 5, 30, 150
# If fewer than ENOUGH_STABLE guesses stabilise the loop, they are tried with these factors on their
# gain, and then the least unstable MOST_STABILISED are moved until they do.
ENOUGH_STABLE, MOST_STABILISED = 2, 8
LOWER_GAINS = (0.5, 0.2, 0.05)
# A norm within this factor of its lower bound, or of its value on the grid, needs no more work.
CLOSE = 1.002
# The most times that peaks between grid points are added to the grid.
EXCHANGES = 4


@dataclass(frozen=True)
class Search:
    stability: StabilityConstraint
    frobenius: FrobeniusCost
    guesses: list[Tunable]
    progress: Callable[[float], None]

    def response(self, load: float) -> list[StateSpace]:
        """The best match of the analog response, regularised and not; nothing if none is stable."""
        cost, found = ResponseCost(self.stability, load), []
        ranked = sorted(self._stable_guesses(), key=lambda K: cost.rms(K.model))[:TRIED]
        for i, guess in enumerate(ranked):
            found.append(cost.minimised(guess, SHORT))
            self.progress(0.2 + 0.5 * (i + 1) / len(ranked))
        if not found:
            return []
        K = min(found, key=lambda K: cost.rms(K.model))
        # A coarse grid would let a sharp resonance of the sampled loop hide between its points.
        cost = ResponseCost(self.stability, load, self.stability.poles(K.model))
        K = cost.minimised(K, LONG)
        self.progress(0.9)
        return [cost.regularised(K, LONG).model, K.model]

    def index(self, operator: Operator, bound: float) -> list[StateSpace]:
        """The stabilising controller with the least norm, which cannot be below `bound`."""
        omega, allows = self.frobenius.omega, self.stability.allows
        minimax = Minimax(operator, omega, self.stability)
        goal = CLOSE * max(bound, minimax.floor)
        ranked = sorted(self.guesses, key=minimax.level)[: TRIED + 2]
        found, best_unstable = [], np.inf
        for i, guess in enumerate(ranked):
            K = minimax.minimised(guess, SHORT)
            self.progress(0.2 + 0.4 * (i + 1) / len(ranked))
            if not allows(K):
                best_unstable = min(best_unstable, minimax.level(K))
                continue
            found.append(K)
            if minimax.level(K) <= goal:
                break
        if not found or best_unstable * CLOSE < min(map(minimax.level, found)):
            stable = sorted(self._stable_guesses(), key=minimax.level)
            found += [minimax.constrained(guess, SHORT) for guess in stable[:3]]
        if not found:
            return []
        K = min(found, key=minimax.level)
        best, least = K, np.inf
        for i in range(EXCHANGES):
            trial = minimax.minimised(K, LONG)
            K = trial if allows(trial) else minimax.constrained(K, SHORT)
            value, peaks = norm(operator, K.model)
            self.progress(0.6 + 0.35 * (i + 1) / EXCHANGES)
            if value < least:
                best, least = K, value
            if value <= CLOSE * minimax.level(K):
                break
            omega = merged(omega, peaks, operator.loop.grid(decaying_poles(K.model)))
            minimax = Minimax(operator, omega, self.stability)
        return [best.model]

    def _stable_guesses(self) -> list[Tunable]:
        stable = [K for K in self.guesses if self.stability.allows(K)]
        if len(stable) >= ENOUGH_STABLE:
            return stable
        lowered = [_with_gain(K, gain) for gain in LOWER_GAINS for K in self.guesses]
        stable += filter(self.stability.allows, lowered)
        # Low gain always brings a loop near to stability, but not always to a point that can be
        # stabilised. So the guesses at full gain come first.
        for pool in (self.guesses, lowered):
            for guess in sorted(pool, key=self.stability.growth)[:MOST_STABILISED]:
                if len(stable) >= ENOUGH_STABLE:
                    return stable
                scale = np.linalg.norm(self.frobenius.jacobian(guess), axis=0)
                if self.stability.allows(K := self.stability.stabilised(guess, scale)):
                    stable.append(K)
        return stable


def _with_gain(K: Tunable, gain: float) -> Tunable:
    """K times `gain`, except for what `preserve_dc` pins."""
    return K.at(np.append(K.x[: K.nonlinear], gain * K.x[K.nonlinear :]))
