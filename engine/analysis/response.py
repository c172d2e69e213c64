"""What linear theory expects of a frozen rig: how long it takes, where it ends, if it is lost."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from zedloop.cosim.rig import Rig
from zedloop.engine.analysis.sampled_loop import SampledLoop, check_loop, feedback, is_loop_stable
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.linalg.modes import BOUNDARY, growth, is_stable
from zedloop.engine.models.pade import rational
from zedloop.engine.models.state_space import (
    AnyArray,
    Array,
    StateSpace,
    absorb_delay,
    series,
    static,
)

# Time constants of the slowest mode after which a response has settled to a millionth or so.
TIME_CONSTANTS = 14
# Samples of a default run: at least, at most, and when nothing decays.
LEAST_SAMPLES, MOST_SAMPLES, UNDECIDED_SAMPLES = 50, 2_000_000, 1000
# Longer delay lines are replaced by a Pade model, which has the same slow poles.
MOST_DELAY_STATES = 100
# A pole this far from the unit circle is not put on its other side by rounding.
CLEAR_GROWTH = 1e-5


@lru_cache(maxsize=4)
def closed_system(rig: Rig) -> tuple[StateSpace, float]:
    """A sampled model with the loop's poles, or the filter's; and the delay around it."""
    assert isinstance(rig.model, StateSpace)
    if rig.plant is None:
        return rig.model, rig.model.delay
    h, loop = rig.sample_time, SampledLoop(*rig.loop(every_state=True))
    opened, whole = loop.opened(loop.fractions), loop.whole
    if not whole:
        return feedback(opened), 0.0
    line = replace(static(np.eye(opened.inputs), h), delay=whole * h)
    if line.order <= MOST_DELAY_STATES:
        delay = absorb_delay(line)
    else:
        delay = tustin(rational(replace(line, sample_time=None), 10), h)
    return feedback(series(delay, opened)), line.delay


@lru_cache(maxsize=4)
def _rates(rig: Rig) -> AnyArray:
    return np.linalg.eigvals(closed_system(rig)[0].rate)


def growth_rates(rig: Rig) -> Array:
    """|z| - 1 for each pole of the closed system."""
    return growth(_rates(rig), sampled=True)


def ringing(rig: Rig) -> float:
    """Radians a sample of the oscillation that lasts longest, or 0 if there is none."""
    poles = 1 + _rates(rig)
    turning = poles[np.angle(poles) > 0]
    return float(np.angle(turning[np.argmax(np.abs(turning))])) if turning.size else 0.0


def settles(rig: Rig) -> bool:
    """Whether the sampled loop is stable. Its poles decide, where they leave no doubt."""
    loop, fastest = rig.loop(), growth_rates(rig).max()
    check_loop(*loop)
    exact = round(closed_system(rig)[1] / rig.sample_time) * loop[0].inputs <= MOST_DELAY_STATES
    return bool(fastest < 0) if exact and abs(fastest) > CLEAR_GROWTH else is_loop_stable(*loop)


def settling_samples(rig: Rig) -> int:
    """Samples enough for a step response to settle or, if it grows, to show that it does."""
    h, (system, delay) = rig.sample_time, closed_system(rig)
    rates = growth_rates(rig)
    moving = rates[np.abs(rates) > 1e-12]
    samples = TIME_CONSTANTS / abs(moving.max()) if moving.size else 0.0
    if len(moving) < len(rates):
        samples = max(samples, UNDECIDED_SAMPLES)
    samples += 2 * delay / h + system.states
    return int(np.clip(math.ceil(samples), LEAST_SAMPLES, MOST_SAMPLES))


def default_duration(rig: Rig) -> float:
    """The time to settle, rounded up to two digits."""
    seconds = settling_samples(rig) * rig.sample_time
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(seconds / unit) * unit:.2g}")


def steady_gain(rig: Rig) -> tuple[Array, Array] | None:
    """y and u at rest, if there is any, over [reference, input and output disturbance]."""
    K, P, wiring = rig.model, rig.plant, rig.wiring
    assert isinstance(K, StateSpace)
    if not isinstance(P, StateSpace):
        if not is_stable(K):
            return None
        gain = np.pad(K.D - K.C @ np.linalg.solve(K.rate, K.B), ((0, 0), (0, 2 * K.outputs)))
        return gain, gain
    sensed = wiring.measurement
    if (F := rig.antialias) is not None:
        sensed = sensed @ (F.D - F.C @ np.linalg.solve(F.A, F.B))
    sizes = [P.states, K.states, P.inputs, P.outputs, P.outputs, P.inputs, P.outputs]
    x, w, u, y, r, before, after = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    given = wiring.reference @ r + sensed @ y
    equations = np.vstack(
        [
            P.A @ x + P.B @ (u + before),
            K.rate @ w + K.B @ given,
            K.C @ w + K.D @ given - u,
            P.C @ x + P.D @ (u + before) + after - y,
        ]
    )
    unknown = len(equations)
    try:
        solved = -np.linalg.solve(equations[:, :unknown], equations[:, unknown:])
    except np.linalg.LinAlgError:
        return None
    return y[:, :unknown] @ solved, u[:, :unknown] @ solved


def is_lost(rig: Rig, state: Array, actuator: Array, load: Array) -> bool:
    """Whether an unstable mode of the plant has gone where no command could bring it back.

    A mode obeys x' = s x + b u, so it is lost once Re s |x| exceeds the most that b u can be. Its
    speed obeys the same with u' for u, which the rate limit bounds. `load` bounds the disturbance.
    """
    plant, effects = rig.plant, rig.effects
    ranges = [each for each in (rig.limits, effects.actuator_range) if each is not None]
    if not (isinstance(plant, StateSpace) and len(state)):
        return False
    if not ranges and effects.actuator_rate is None:
        return False
    poles, vectors = np.linalg.eig(plant.A.T)
    growing = poles.real > BOUNDARY**0.5 * np.abs(poles).max()
    poles, modes = poles[growing], vectors.T[growing]
    x, b = modes @ state, modes @ plant.B
    # A huge number stands for no limit, so that an input with no effect counts for nothing.
    most = np.min([np.abs(each).max(axis=1) for each in ranges] + [np.full(len(load), 1e150)], 0)
    lost = poles.real * np.abs(x) > np.abs(b) @ (most + load)
    if effects.actuator_rate is not None:
        speed = np.abs(poles * x + b @ actuator) - np.abs(b) @ load
        lost |= poles.real * speed > np.abs(b) @ effects.actuator_rate + np.abs(
            poles * (abs(b) @ load)
        )
    return bool(lost.any())
