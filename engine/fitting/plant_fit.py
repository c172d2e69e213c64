"""A rational approximation of a plant that has no state space, and its fit error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.fitting.discretization_error import hold
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response, frequency_grid
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.pade import rational
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.models.zpk import from_entries

# Resonances beyond Nyquist alias into the loop, so the fit covers this multiple of Nyquist.
BAND = 3
# A Pade model has the right phase up to about order / delay rad/s. These limit the states of one
# such model, and of all of them together.
MOST_PADE_ORDER, MOST_PADE_STATES = 24, 160


@dataclass(frozen=True, eq=False)
class FitError:
    """At each frequency: the true plant's response, and the approximation's error."""

    omega: Array
    response: ComplexArray
    difference: ComplexArray

    @property
    def relative(self) -> float:
        """The largest error, relative to the gain there or to 1% of the peak if that is more."""
        sizes = gains(self.response)
        return float((gains(self.difference) / np.maximum(sizes, sizes.max() / 100)).max())

    def scaled(self, gain: float) -> "FitError":
        return FitError(self.omega, gain * self.response, gain * self.difference)

    def in_loop(self, controller: StateSpace, antialias: StateSpace | None) -> float:
        """The largest loop-gain error: relative where the gain is above 1, and absolute elsewhere.

        Margins depend on this alone, however poor the fit is where the loop has rolled off.
        """
        K = Response(controller)(self.omega) * hold(self.omega, controller.sample_time or math.nan)
        K = K if antialias is None else K @ Response(antialias)(self.omega)
        sizes = np.linalg.svd(K @ self.response, compute_uv=False)
        weakest = sizes[:, min(self.response.shape[1:]) - 1]
        return float((gains(K @ self.difference) / np.maximum(weakest, 1)).max())


def fit_plant(
    model: FrequencyModel, h: float, entries: list[list[StateSpace]] | None
) -> tuple[StateSpace, FitError]:
    """A rational model of the plant for the sample time h, and its error.

    `entries` are the plant's paths, if each is rational except for a delay of its own.
    """
    from zedloop.engine.fitting.continuous import fit_continuous

    top = BAND * math.pi / h
    if model.frequencies is not None:
        omega = model.frequencies[(model.frequencies > 0) & (model.frequencies <= top)]
        fitted = fit_continuous(model, min(top, float(model.frequencies[-1]))).model
    else:
        fitted = fit_continuous(model, top).model if entries is None else _by_paths(entries, top)
        poles = fitted.poles()
        sizes = np.abs(poles[np.abs(poles) > 1e-9 * top])
        grid = frequency_grid(poles, sizes.min(initial=top) / 100, top, per_decade=200)
        omega = np.union1d(grid, np.linspace(0, top, 2000)[1:])
    response = model(omega)
    return fitted, FitError(omega, response, response - Response(fitted)(omega))


def _by_paths(entries: list[list[StateSpace]], top: float) -> StateSpace:
    """The delay that all paths share stays exact, and each one's own becomes a Pade model."""
    paths = [each for row in entries for each in row if each.C.any() or each.D.any()]
    shared = min(each.delay for each in paths)
    late = sum(each.delay > shared for each in paths)
    most = min(MOST_PADE_ORDER, max(MOST_PADE_STATES // max(late, 1), 3))

    def path(each: StateSpace) -> StateSpace:
        own = max(each.delay - shared, 0.0)
        return rational(replace(each, delay=own), min(math.ceil(own * top) + 2, most))

    return replace(from_entries([[path(each) for each in row] for row in entries]), delay=shared)
