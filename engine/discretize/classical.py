"""The classical discretisations. Each takes a continuous model and the sample time h."""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy import linalg

from zedloop.engine.arrays import ComplexArray
from zedloop.engine.errors import DesignError
from zedloop.engine.models import hold
from zedloop.engine.models.bilinear import bilinear
from zedloop.engine.models.state_space import StateSpace, diagonal, entry, series
from zedloop.engine.models.zpk import delta_zpk, from_delta_zpk, from_entries, from_polynomials

# A third-order Thiran filter is accurate to a quarter of the sample rate. Each order is a state.
THIRAN_ORDER = 3


def zoh(model: StateSpace, h: float) -> StateSpace:
    """The zero-order hold: exact for inputs held between samples, with any delay."""
    whole, fraction = hold.split_delay(model.delay, h)
    delta_A, held = hold.flow(model.A, model.B, h)
    if not fraction:
        return StateSpace(np.eye(model.states) + delta_A, held, model.C, model.D, h, whole * h)
    newer, older = hold.delayed_inputs(model.A, model.B, h, fraction)
    return replace(hold.with_older_input(model, delta_A, newer, older, h), delay=whole * h)


def from_zoh(model: StateSpace) -> StateSpace:
    """The continuous model, with no mode beyond Nyquist, that `zoh` turns into this one."""
    (n, m), h, poles = model.B.shape, model.sample_time or math.nan, model.poles()
    if np.any((poles.real <= 1e-12) & (np.abs(poles.imag) <= 1e-12)):
        raise DesignError(
            "the discrete model has a pole at z = 0 or below, which no continuous one gives",
            "Give the continuous model, and its delay apart.",
        )
    with warnings.catch_warnings(action="ignore"):  # the accuracy is checked below
        whole = linalg.logm(np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])).real / h
    found = replace(model, A=whole[:n, :n], B=whole[:n, n:], sample_time=None)
    if not np.allclose(hold.flow(found.A, found.B, h)[0], model.delta_A, rtol=1e-6, atol=1e-9):
        raise DesignError("the discrete model has no accurate continuous one", "Give that one.")
    return found


def foh(model: StateSpace, h: float) -> StateSpace:
    """The first-order hold: exact for inputs that are linear between samples."""
    delta_A, held, ramp = hold.ramp_flow(model.A, model.B, h)
    A, B = np.eye(model.states) + delta_A, held + delta_A @ ramp
    return delayed(StateSpace(A, B, model.C, model.D + model.C @ ramp, h), model.delay)


def impulse(model: StateSpace, h: float) -> StateSpace:
    """The sampled impulse response, scaled by h. Feedthrough stays feedthrough."""
    A = np.eye(model.states) + hold.flow(model.A, model.B, h)[0]
    rational = StateSpace(A, h * A @ model.B, model.C, model.D + h * model.C @ model.B, h)
    return delayed(rational, model.delay)


def matched(model: StateSpace, h: float) -> StateSpace:
    """Poles and zeros moved by z = e^(s h), entry by entry, with the low-frequency gain kept.

    All but one of the zeros at infinity go to z = -1.
    """
    entries = [
        [_matched_entry(entry(model, i, j), h) for j in range(model.inputs)]
        for i in range(model.outputs)
    ]
    return delayed(from_entries(entries), model.delay)


def _matched_entry(model: StateSpace, h: float) -> StateSpace:
    zeros, poles, gain = delta_zpk(model)
    if gain == 0:
        return from_delta_zpk(zeros[:0], poles[:0], 0.0, h)
    if np.max(np.append(zeros, poles).real, initial=0.0) * h > np.log(np.finfo(float).max) / 2:
        raise DesignError("a pole or zero overflows under e^(s h)", "Choose another method.")

    def log_factor(roots: ComplexArray) -> complex:
        """Near s = 0, z - e^(r h) is s - r times (e^(r h) - 1) / r, which tends to h."""
        moving = roots[roots != 0]
        return complex(
            np.log(np.expm1(moving * h) / moving).sum() + (len(roots) - len(moving)) * np.log(h)
        )

    extra = max(len(poles) - len(zeros) - 1, 0)
    gain *= np.exp(log_factor(poles) - log_factor(zeros)).real / 2**extra
    moved = np.append(np.expm1(zeros * h), [-2.0] * extra)
    return from_delta_zpk(moved, np.expm1(poles * h), gain, h)


def gbt(model: StateSpace, h: float, alpha: float = 0.5) -> StateSpace:
    """The generalised bilinear transform, s = (z - 1) / (h (alpha z + 1 - alpha))."""
    if not 0 <= alpha <= 1:
        raise DesignError(
            f"alpha is {alpha:g}",
            "Give a value from 0 (forward Euler) to 1 (backward Euler).",
            "discretize.alpha",
        )
    return delayed(bilinear(model, h, h, alpha), model.delay)


def tustin(model: StateSpace, h: float, prewarp: float = 0.0) -> StateSpace:
    """The trapezoidal rule, exact at the frequency `prewarp` in rad/s."""
    if not 0 <= prewarp < math.pi / h:
        raise DesignError(
            f"{prewarp:g} rad/s is not between 0 and the Nyquist frequency, {math.pi / h:g} rad/s",
            "Lower it, or shorten the sample time.",
            "discretize.prewarp",
        )
    step = 2 * math.tan(prewarp * h / 2) / prewarp if prewarp else h
    return delayed(bilinear(model, h, step, 0.5), model.delay)


def delayed(model: StateSpace, delay: float) -> StateSpace:
    """A sampled model with `delay` seconds added: whole samples, and a Thiran all-pass filter."""
    h = model.sample_time or math.nan
    whole, fraction = hold.split_delay(delay, h)
    if fraction:
        # The filter is best when its own delay is within half a sample of its order.
        nearest = max(round(delay / h), 1)
        order = min(nearest, THIRAN_ORDER)
        whole = nearest - order
        den = _thiran(delay / h - whole, order)
        model = series(diagonal(from_polynomials(den[::-1], den, h), model.inputs), model)
    return replace(model, delay=model.delay + whole * h)


def _thiran(samples: float, order: int) -> list[float]:
    excess = samples - order
    return [
        (-1) ** k
        * math.comb(order, k)
        * math.prod((excess + i) / (excess + k + i) for i in range(order + 1) if k)
        for k in range(order + 1)
    ]
