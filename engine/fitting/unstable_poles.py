"""Searching the right half plane for signs that a transfer function is unstable or not causal.

A fit sees only the imaginary axis, and could miss them. A model is refused only on evidence: a
point at which the function is infinite, or exponential growth along the real axis.
"""

import numpy as np

from zedloop.engine.arrays import ComplexArray
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import Band, levelling
from zedloop.engine.fitting.grids import spacing, thinned
from zedloop.engine.fitting.loewner import Pencil
from zedloop.engine.models.frequency_model import FrequencyModel, Function
from zedloop.engine.models.modes import UNDAMPED
from zedloop.engine.models.unstable_roots import unstable

# A point is a pole if the function is this many times larger there than a small step away.
INFINITE = 1e4


def refuse_unstable(model: FrequencyModel, band: Band) -> None:
    """Raise if the function has a pole that does not decay, or is not causal."""
    with np.errstate(all="ignore"):
        try:
            poles = [
                pole
                for seed in _candidate_poles(band, model)
                if (pole := _pole_near(model.function, seed)) is not None
                and pole.real >= -UNDAMPED * abs(pole)
                and abs(pole) > 1e-3 * band.omega[0]
            ]
            far = model.function(band.top * np.geomspace(1, 1e4, 25) * (1 + 0j))
        except DesignError:  # the function is defined on the axis alone
            return
    if poles:
        raise unstable(poles)
    # A causal model is bounded to the right; an advance exp(tau s) outgrows every power of s.
    sizes = np.abs(far).max(axis=(1, 2))
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) > 1 and sizes[-1] > INFINITE * max(sizes[-2], band.peak):
        raise DesignError(
            "the function grows exponentially with Re s, so it needs future inputs",
            "Check the signs of its delays: exp(-0.5 s) is a delay.",
        )


def _candidate_poles(band: Band, model: FrequencyModel) -> ComplexArray:
    """The poles of an unconstrained interpolant that lie right of the axis, or close to it."""
    omega = band.omega[thinned(len(band.omega), 240)]
    values = model.function(1j * omega) * levelling(omega, omega[0], model.integrators)
    angles = 2 * np.arctan(omega / band.top)
    pencil = Pencil(angles, values, np.sqrt(spacing(angles) * band.weight(omega)))
    orders = {int(np.sum(pencil.singular_values > level)) for level in (1e-7, 1e-11)}
    poles = np.concatenate([[], *(fit.poles() for fit in pencil.models(*orders))]) * band.top
    return np.asarray(
        poles[(poles.real > -1e-4 * np.abs(poles)) & (poles.imag >= 0)], np.complex128
    )


def _pole_near(function: Function, seed: complex) -> complex | None:
    """A zero of 1 / function by the secant rule."""

    def size(s: complex) -> complex:
        values = function(np.array([s])).ravel()
        return complex(values @ np.sqrt(np.arange(1, len(values) + 1)))

    a, b = np.complex128(seed * (1 + 1e-4)), np.complex128(seed * (1 + 1e-6))
    fa, fb = size(a), size(b)
    for _ in range(60):
        step = (b - a) * fa / np.complex128(fa - fb)
        if not np.isfinite(step) or abs(step) < 1e-11 * abs(b) or abs(b) > 10 * abs(seed):
            break
        a, fa, b = b, fb, b - step
        fb = size(b)
    near, away = abs(size(b * (1 + 1e-9))), abs(size(b * (1 + 1e-3)))
    return complex(b) if near > INFINITE * away else None
