"""Whether saturation, a rate limit or dropped samples have lost a loop that is linearly stable."""

import numpy as np

from zedloop.cosim.native.statistics import Statistics
from zedloop.engine.arrays import Array
from zedloop.engine.loop import Loop
from zedloop.engine.models.modes import BOUNDARY
from zedloop.engine.models.state_space import StateSpace

# Long after the last change of its signals, a loop is lost if its error has grown by this factor,
GROWING = 1.5
# or if its output still swings by this multiple of its largest step.
SWINGING = 3
# Rounding may leave the code's limit this far short of the design's.
NEAR_LIMIT = 1e-6


def _command_ranges(loop: Loop) -> list[Array]:
    return [each for each in (loop.diagram.limits, loop.actuators.range) if each is not None]


def is_unrecoverable(loop: Loop, state: Array, actuator: Array, load: Array) -> bool:
    """Whether an unstable mode of the plant has gone where no command could bring it back.

    A mode obeys x' = s x + b u, so it is lost once Re s |x| exceeds the most that b u can be. Its
    speed obeys the same equation with u' for u, which the rate limit bounds. `load` bounds the
    disturbance. Only a linear, time-invariant plant is tested.
    """
    plant, ranges, rate = (loop.linear_plant, _command_ranges(loop), loop.actuators.rate)
    if not (isinstance(plant, StateSpace) and len(state)) or (not ranges and rate is None):
        return False
    poles, vectors = np.linalg.eig(plant.A.T)
    growing = poles.real > BOUNDARY**0.5 * np.abs(poles).max()
    poles, modes = poles[growing], vectors.T[growing]
    x, b = modes @ state, modes @ plant.B
    # No limit is a huge number and not infinity, so that an input with no effect contributes 0.
    most = np.min([np.abs(each).max(axis=1) for each in ranges] + [np.full(len(load), 1e150)], 0)
    lost = poles.real * np.abs(x) > np.abs(b) @ (most + load)
    if rate is not None:
        speed = np.abs(poles * x + b @ actuator) - np.abs(b) @ load
        lost |= poles.real * speed > np.abs(b) @ rate + np.abs(poles * (abs(b) @ load))
    return bool(lost.any())


def is_swinging(
    loop: Loop, first: Statistics, second: Statistics, tail: Statistics, step: float
) -> bool:
    """Whether the error grows, the output swings widely, or it swings undamped against a limit.

    `first` and `second` are the halves of a run whose signals stopped changing early, and `tail` is
    its end. `step` is the size of the largest step of the reference.
    """
    tracked = loop.sensors.tracked
    before, later, last = (part.peak_error[tracked].max() for part in (first, second, tail))
    swing = (second.highest - second.lowest)[tracked].max()
    at_a_limit = any(
        np.any(second.highest_command >= ends[:, 1] - NEAR_LIMIT)
        or np.any(second.lowest_command <= ends[:, 0] + NEAR_LIMIT)
        for ends in _command_ranges(loop)
    )
    return bool(
        last > GROWING * before > 0
        or (swing > SWINGING * step and last > before / 2)
        or (at_a_limit and swing > before / 2 and later >= before)
    )
