"""The generalised bilinear transform."""

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace, balanced


def bilinear(model: StateSpace, h: float, step: float, alpha: float) -> StateSpace:
    """The model, without its delay, under s = (z - 1) / (step (alpha z + 1 - alpha)).

    `h` is the sample time, and `step` equals it unless the transform is prewarped.
    """
    if np.any(np.abs(1 - alpha * step * model.poles()) < 1e-12):
        raise DesignError(
            f"this method sends the pole at s = {1 / (alpha * step):g} to infinity",
            "Change the sample time or the method.",
            "discretize.method",
        )
    model = balanced(model)
    eye = np.eye(model.states)
    implicit = eye - alpha * step * model.A
    change, B = np.linalg.solve(implicit, step * model.A), np.linalg.solve(implicit, step * model.B)
    C = np.linalg.solve(implicit.T, model.C.T).T
    return StateSpace(
        eye + change, np.asarray(B, float), np.asarray(C, float), model.D + alpha * model.C @ B, h
    )
