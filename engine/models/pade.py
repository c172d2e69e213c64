"""A continuous delay as a rational model."""

from dataclasses import replace

import numpy as np

from zedloop.engine.models.state_space import StateSpace, diagonal, series


def pade(delay: float, order: int) -> StateSpace:
    """The (order, order) Pade approximant of e^(-s delay), accurate to about order / delay rad/s.

    It is realised from the continued fraction of tanh as a lossless ladder, which is well
    conditioned at any order.
    """
    rungs = 1 / np.sqrt(4.0 * np.arange(1, order) ** 2 - 1)
    E = np.diag(rungs, 1) - np.diag(rungs, -1)
    E[0, 0] = 1.0
    # With v = s delay / 2, the approximant is 1 - 2 v e1' (I + v E)^-1 e1.
    inverse = np.linalg.inv(E)
    A = -2 / delay * inverse
    return StateSpace(A, -A[:, :1], 2 * inverse[:1], 1 - 2 * inverse[:1, :1])


def rational(model: StateSpace, order: int) -> StateSpace:
    """A continuous model with a Pade approximant on each input in place of its delay."""
    if not model.delay:
        return model
    return series(diagonal(pade(model.delay, order), model.inputs), replace(model, delay=0.0))
