"""The matrices that carry z' = M z across a sample, exactly."""

import itertools
import math

import numpy as np

from zedloop.cosim.native.system import Scheduled, System
from zedloop.engine.models.hold import flow
from zedloop.engine.models.scheduled.box import Ranges, ends, grid
from zedloop.engine.models.state_space import Array

# Events fall on ticks of 2^-24 samples, which leaves room for 2^39 samples.
BITS = 24
TICKS = 1 << BITS


def change(system: System, span: float) -> Array:
    """e^(M span) - I, with the zeros that rounding must not fill."""
    rate = system.equations.matrix[: len(system.start)]
    if span <= 0:
        return np.zeros_like(rate)
    # A constant state stays exactly so, and the analog loop never reaches the sampled one.
    result = np.asarray(flow(rate, rate[:, :0], span)[0] * np.any(rate, axis=1, keepdims=True))
    result[: system.own, system.own :] = 0.0
    return result


def ladder(system: System, sample_time: float) -> list[Array]:
    """The change over each power of two ticks, up to a sample."""
    rungs = [change(system, sample_time / TICKS)]
    for _ in range(BITS):
        rungs.append(2 * rungs[-1] + rungs[-1] @ rungs[-1])
    return rungs


def through_sample(
    system: System, commands: int, sample_time: float, moments: list[float], arrival: float
) -> list[Array]:
    """z over (z at the sample, the arriving command). Times are shares of the sample.

    The maps are: to each of the moments, to just before and just after the arrival, to the end.
    """
    n, changes = len(system.start), dict[float, Array]()
    stops = [*moments, arrival, arrival, 1.0]
    arriving = len(moments) + 1
    # Of stops at one time, the one before the arrival comes first, and then the arrival.
    order = sorted(range(len(stops)), key=lambda i: (stops[i], i != arriving - 1, i != arriving))
    now, maps = np.eye(n, n + commands), {}
    for (before, _), (time, i) in itertools.pairwise([(0.0, 0), *((stops[i], i) for i in order)]):
        if (span := round(time - before, 14)) not in changes:
            changes[span] = change(system, (time - before) * sample_time)
        now = now + changes[span] @ now
        if i == arriving:
            now[:commands] = np.eye(commands, n + commands, n)
        maps[i] = now
    return [maps[i] for i in range(len(stops))]


def fastest_mode(equations: Scheduled, states: int, ranges: Ranges) -> float:
    """A bound in rad/s over the parameters, with room for those between the points tried."""
    points = grid(*ends(ranges), min(9 ** len(ranges), 200))
    rates = np.array([equations.at(point)[:states] for point in points])
    return 2 * float(np.abs(np.linalg.eigvals(rates)).max()) + 1e-300


def lowest_rung(angle: float, states: int) -> int:
    """Where the ladder of scheduled equations starts, if they turn by this angle in a sample.

    A series on z costs in proportion to the angle, and a ladder to the states times its logarithm.
    """
    return BITS + 1 if angle < 8 * states else max(BITS - math.ceil(math.log2(angle)), 0)
