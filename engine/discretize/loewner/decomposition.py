"""What is left to fit once a model's whole samples of delay and its lasting modes are set aside."""

import math
from dataclasses import replace

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.continuous import Anatomy, anatomy
from zedloop.engine.fitting.discretization_error import Band, hold
from zedloop.engine.fitting.integrators import split_lasting
from zedloop.engine.fitting.least_squares import Target
from zedloop.engine.fitting.loewner import to_circle
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import FrequencyModel
from zedloop.engine.models.hold import flow
from zedloop.engine.models.state_space import Array, StateSpace, balanced, parallel
from zedloop.engine.text import hertz

# Samples of delay left to the fit, which can use them to make up for the hold's lag.
SLACK_SAMPLES = 2
# The grid starts two decades below the model's slowest pole, and no fitted pole is slower than
# this many times that: it would hug z = 1 only to trade against an integrator.
SLOWEST = 30.0


class Subject:
    """The model to discretise, taken apart once."""

    def __init__(self, band: Band) -> None:
        self.band, self.h = band, math.pi / band.top
        self.stable: StateSpace | None = None
        if isinstance(band.model, FrequencyModel):
            self.parts = anatomy(band)
        else:
            lasting, self.stable = split_lasting(band.model)
            self.parts = Anatomy(lasting, Response(self.stable)(0.0)[0].real)
        fastest = np.abs(self.parts.chain.poles().imag).max(initial=0.0)
        if fastest >= band.top:
            raise DesignError(
                f"a mode at {hertz(fastest)} does not decay, and lies at or beyond the Nyquist "
                f"frequency, {hertz(band.top)}",
                "Shorten the sample time.",
                "sample_time",
            )


class Problem:
    """Gd = z^-samples (lasting + fitted), where `lasting` is known and `fitted` is stable."""

    def __init__(self, subject: Subject, h: float, samples: int, preserve_dc: bool) -> None:
        self.subject, self.band, self.h, self.samples = subject, subject.band, h, samples
        self.absorbed = max(self.band.model.delay - samples * h, 0.0)
        self.lasting = _carried_over(subject.parts.chain, h, self.absorbed)
        self.dc = subject.parts.dc + self._lasting_offset() if preserve_dc else None

    @property
    def fixed_order(self) -> int:
        return self.lasting.states + self.samples * self.lasting.inputs

    def target(self, omega: Array) -> Target:
        """G / R less the known parts, weighted so that its error is the discretisation error."""
        band, R = self.band, hold(omega, self.h)
        early = np.exp(1j * omega * self.samples * self.h)[:, None, None]
        values = band.response(omega) * early / R - Response(self.lasting)(omega)
        weight = band.weight(omega) * np.abs(R[:, 0, 0]) / band.peak
        # Poles nearer z = -1 than the model needs would only shave the last point of the grid.
        last = band.omega[band.omega < band.top * (1 - 1e-6)][-1]
        fastest = max(0.2 * math.tan(last * self.h / 2), 3.0)
        points = np.tan(np.minimum(omega * self.h / 2, np.pi / 2))
        slowest = 0.0 if band.measured else SLOWEST * band.omega[0] * self.h / 2
        return Target(points, values, weight, fastest, self.dc, slowest=slowest)

    def assemble(self, fitted: StateSpace) -> StateSpace:
        """The discrete model, from its stable part in w."""
        whole = parallel(self.lasting, balanced(to_circle(fitted, self.h)))
        return replace(whole, delay=self.samples * self.h)

    def _lasting_offset(self) -> Array:
        """At s = 0, what the sampled lasting modes lack of the continuous ones over R.

        Both may be infinite there, but their difference is analytic: its mean on a circle serves.
        """
        s = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32) / (self.h + self.absorbed)
        ratio = np.exp(-s * self.absorbed) * s * self.h / -np.expm1(-s * self.h)
        wanted = Response(self.subject.parts.chain).at(s) * ratio[:, None, None]
        return np.asarray((wanted - Response(self.lasting).at(np.expm1(s * self.h))).mean(0).real)


def _carried_over(modes: StateSpace, h: float, delay: float) -> StateSpace:
    """Poles at exp(s h), with the residues that make R Gd and G exp(-s delay) agree at them.

    What then remains of G / R has no trace of these poles, however they repeat.
    """
    eye = np.eye(modes.states)
    change, integral = flow(modes.A, eye, h)
    if np.array_equal(modes.A, np.triu(modes.A, 1)):
        change = np.triu(change, 1)
    shifted = modes.B + flow(modes.A, eye, 2 * h - delay)[0] @ modes.B
    return StateSpace(eye + change, h * h * np.linalg.solve(integral, shifted), modes.C, modes.D, h)
