"""Damped least squares (Levenberg, 1944; Marquardt, 1963)."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from zedloop.engine.arrays import AnyArray

Iterate = TypeVar("Iterate")


def levenberg_marquardt(
    start: Iterate,
    residual: Callable[[Iterate], AnyArray],
    damped_steps: Callable[[Iterate, AnyArray], Iterable[Iterate]],
    steps: int,
    stalled: float,
    feasible: Callable[[Iterate], bool] | None = None,
) -> Iterate:
    """Lower the norm of the residual, taking each time the least damped step that does so.

    Args:
        start: The first iterate, in whatever form the caller parametrises a model.
        residual: The errors of an iterate.
        damped_steps: From an iterate and its errors, trial iterates in order of rising damping.
        steps: The most steps to take.
        stalled: A step that lowers the norm by less than this fraction is the last.
        feasible: If given, only trials that it accepts are taken.
    """
    current, errors = start, residual(start)
    for _ in range(steps):
        before = np.linalg.norm(errors)
        for trial in damped_steps(current, errors):
            found = residual(trial)
            if np.linalg.norm(found) < before and (feasible is None or feasible(trial)):
                current, errors = trial, found
                break
        if np.linalg.norm(errors) >= (1 - stalled) * before:
            break
    return current
