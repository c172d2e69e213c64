"""The cases of a sweep. Each follows from its number alone, so any can be run anywhere, again."""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Spread:
    nominal: float
    low: float
    high: float


@dataclass(frozen=True)
class Case:
    number: int
    kind: str  # nominal, corner or random
    values: dict[str, float]
    seed: int | None = None  # of the loop's own randomness, where it is not the design's


@dataclass(frozen=True)
class Plan:
    """Case 0 is the nominal one. The corners follow, and then the random cases."""

    spreads: dict[str, Spread]
    with_corners: bool
    random: int
    seed: int

    @property
    def corners(self) -> int:
        moving = sum(each.low < each.high for each in self.spreads.values())
        return 1 << moving if self.with_corners and self.spreads else 0

    @property
    def total(self) -> int:
        return 1 + self.corners + self.random

    def case(self, number: int) -> Case:
        if number == 0:
            return Case(0, "nominal", {name: s.nominal for name, s in self.spreads.items()})
        if number <= self.corners:
            moving = [name for name, s in self.spreads.items() if s.low < s.high]
            raised = {name for bit, name in enumerate(moving) if (number - 1) >> bit & 1}
            values = {name: s.high if name in raised else s.low for name, s in self.spreads.items()}
            return Case(number, "corner", values)
        rng = np.random.default_rng([self.seed, number - self.corners])
        seed = int(rng.integers(2**63))
        values = {name: rng.uniform(s.low, s.high) for name, s in self.spreads.items()}
        return Case(number, "random", values, seed)


def rate_interval(passed: int, count: int) -> tuple[float, float]:
    """Clopper and Pearson's interval, which never has less than its stated confidence."""
    from scipy.special import betaincinv

    tail, failed = (1 - CONFIDENCE) / 2, count - passed
    low = float(betaincinv(passed, failed + 1, tail)) if passed else 0.0
    return low, float(betaincinv(passed + 1, failed, 1 - tail)) if failed else 1.0
