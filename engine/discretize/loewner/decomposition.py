"""What is left to fit after a delay line and the marginally stable or unstable modes."""

import math
from dataclasses import replace

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.fitting.continuous import ExactPart, exact_part
from zedloop.engine.fitting.discretization_error import Band, TimeInvariant, hold
from zedloop.engine.fitting.exact_modes import check_below_nyquist
from zedloop.engine.fitting.least_squares import FitData
from zedloop.engine.fitting.loewner import to_circle
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.hold import flow
from zedloop.engine.models.modes import minimal, split_by_stability
from zedloop.engine.models.state_space import StateSpace, balanced, parallel

# This many samples of delay are left to the fit, which can use them to make up for the hold's lag.
SLACK_SAMPLES = 2
# No fitted pole is slower than this multiple of the grid's lowest frequency, which is two decades
# below the model's slowest pole. A slower one would only cancel part of an integrator.
SLOWEST = 30.0


class Original:
    """The model to discretise, split into what is kept exactly and what is stable."""

    def __init__(self, model: TimeInvariant, h: float) -> None:
        band = Band(model, math.pi / h)
        self.band, self.h = band, h
        self.stable: StateSpace | None = None  # unknown for a model with no state space
        if isinstance(model, FrequencyModel):
            self.exact = exact_part(model, band)
        else:
            parts = split_by_stability(model)
            self.stable, modes = parts.stable, parallel(parts.integrators, minimal(parts.unstable))
            self.exact = ExactPart(modes, Response(self.stable)(0.0)[0].real)
        check_below_nyquist(self.exact.modes, h)


class Decomposition:
    """Gd = z^-samples (exact + fitted), where `exact` is known and `fitted` is stable."""

    def __init__(self, original: Original, samples: int, preserve_dc: bool) -> None:
        self.original, self.band, self.h = original, original.band, original.h
        self.samples = samples
        self.absorbed = max(self.band.model.delay - samples * self.h, 0.0)  # delay left to the fit
        self.exact = _sampled_exactly(original.exact.modes, self.h, self.absorbed)
        self.dc = original.exact.dc + self._dc_offset() if preserve_dc else None
        self.fixed_order = self.exact.states + samples * self.exact.inputs

    def data(self, omega: Array) -> FitData:
        """G / R less the known parts, weighted so that its error is the discretisation error."""
        band, R = self.band, hold(omega, self.h)
        early = np.exp(1j * omega * self.samples * self.h)[:, None, None]
        values = band.response(omega) * early / R - Response(self.exact)(omega)
        weight = band.weight(omega) * np.abs(R[:, 0, 0]) / band.peak
        # A pole nearer to z = -1 than this would lower the error at the last grid point alone.
        last = band.omega[band.omega < band.top * (1 - 1e-6)][-1]
        fastest = max(0.2 * math.tan(last * self.h / 2), 3.0)
        points = np.tan(np.minimum(omega * self.h / 2, np.pi / 2))
        slowest = 0.0 if band.measured else SLOWEST * band.omega[0] * self.h / 2
        return FitData(points, values, weight, fastest, self.dc, slowest=slowest)

    def assemble(self, fitted: StateSpace) -> StateSpace:
        """The discrete model, from its stable part in w."""
        whole = parallel(self.exact, balanced(to_circle(fitted, self.h)))
        return replace(whole, delay=self.samples * self.h)

    def _dc_offset(self) -> Array:
        """At s = 0, what the sampled exact modes lack compared with the continuous ones over R.

        Both may be infinite there. Their difference is analytic, so it equals its mean on a circle.
        """
        s = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32) / (self.h + self.absorbed)
        ratio = np.exp(-s * self.absorbed) * s * self.h / -np.expm1(-s * self.h)
        wanted = Response(self.original.exact.modes).at(s) * ratio[:, None, None]
        return np.asarray((wanted - Response(self.exact).at(np.expm1(s * self.h))).mean(0).real)


def _sampled_exactly(modes: StateSpace, h: float, delay: float) -> StateSpace:
    """Poles at exp(s h), with the residues that make R Gd and G exp(-s delay) agree at them.

    The remainder of G / R is then free of these poles, even of repeated ones.
    """
    eye = np.eye(modes.states)
    change, integral = flow(modes.A, eye, h)
    if np.array_equal(modes.A, np.triu(modes.A, 1)):
        change = np.triu(change, 1)
    shifted = modes.B + flow(modes.A, eye, 2 * h - delay)[0] @ modes.B
    return StateSpace(eye + change, h * h * np.linalg.solve(integral, shifted), modes.C, modes.D, h)
