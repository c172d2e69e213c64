"""The part of a controller whose poles a fit must not move: integrators and unstable modes."""

from dataclasses import dataclass, replace

import numpy as np

from zedloop.engine.models.modes import split, split_integrators
from zedloop.engine.models.state_space import Array, ComplexArray, StateSpace, parallel

# A pole damped less than this, or growing as slowly, is an oscillator.
UNDAMPED = 1e-7


@dataclass(frozen=True)
class Parts:
    """Three continuous models that add up to a controller, less its delay."""

    integrators: StateSpace
    unstable: StateSpace  # oscillators too
    stable: StateSpace  # with the feedthrough

    @property
    def kept(self) -> StateSpace:
        return parallel(self.integrators, self.unstable)

    @property
    def unintegrated(self) -> Array:
        """The projection onto the inputs that reach no integrator."""
        B = self.integrators.B
        return np.asarray(np.eye(B.shape[1]) - np.linalg.pinv(B) @ B)

    @property
    def oscillators(self) -> ComplexArray:
        poles = self.unstable.poles()
        return poles[poles.real <= UNDAMPED * np.abs(poles)]


def controller_parts(controller: StateSpace) -> Parts:
    integrators, rest = split_integrators(replace(controller, delay=0.0))
    unstable, stable, _ = split(rest, lambda poles: poles.real >= -UNDAMPED * np.abs(poles))
    return Parts(integrators, unstable, stable)
