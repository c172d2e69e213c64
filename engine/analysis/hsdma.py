"""A sampled model as a continuous one, and the hybrid delay margin (HSDMA) built on it.

After Bellet, Poussot-Vassal, Pagetti and Loquen, "Note on the exact delay stability margin
computation of hybrid dynamical systems", 2022.
"""

import math
from dataclasses import replace

import numpy as np

from zedloop.engine.analysis.crossovers import gain_crossovers
from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.fitting.continuous import Fit
from zedloop.engine.fitting.grids import thinned
from zedloop.engine.fitting.least_squares import FitData, least_squares
from zedloop.engine.fitting.loewner import Pencil
from zedloop.engine.fitting.nehari import nehari
from zedloop.engine.linalg.matrices import gains
from zedloop.engine.models.frequency import Response, continuous_poles, frequency_grid
from zedloop.engine.models.modes import is_stable, split, split_integrators
from zedloop.engine.models.state_space import StateSpace, balanced, parallel, static

# Poles within this distance of s = 0, in radians a sample, keep their exact place log(z) / h.
MAPPED = 2.3
# Gauss nodes that give the logarithm to rounding over that region.
NODES = 64
# Singular values of the pencil to keep, tried in turn until the fit is within CLOSE of the gain.
LEVELS = (1e-9, 1e-11, 1e-13)
CLOSE = 1e-7


def to_continuous(discrete: StateSpace, stabilize: bool = False) -> Fit:
    """A rational model whose response at j omega is the sampled one's, from 0 to Nyquist.

    Slow poles are mapped exactly, so integrators and resonances stay what they are, and Loewner
    interpolation fits the smooth remainder. Interpolation may add unstable poles beyond the
    band; `stabilize` removes them from a stable model, at some cost in error. A delay stays.
    """
    h = discrete.sample_time
    assert h is not None
    bare, top = replace(discrete, delay=0.0), math.pi / h
    if discrete.states == 0:
        return Fit(replace(discrete, sample_time=None), 0.0)
    chain, rest = split_integrators(bare)
    slow, fast, _ = split(rest, lambda z: np.abs(np.log(z + 1e-300)) < MAPPED)
    exact = parallel(_logarithm(chain, h), _logarithm(slow, h))
    omega = _grid(fast, top)
    wanted = Response(parallel(chain, slow, fast))(omega)
    values, sizes = wanted - Response(exact)(omega), gains(wanted)
    sizes = np.maximum(sizes, 1e-3 * np.median(sizes) + np.finfo(float).tiny)
    target = FitData(omega / top, values, 1 / sizes, fastest=100.0)
    fitted = _interpolant(target, fast.states)
    if stabilize and is_stable(fast) and np.any(fitted.poles().real >= 0):
        fitted = _stabilised(fitted, target)
    remainder = replace(fitted, A=fitted.A * top, B=fitted.B * top)
    return Fit(
        replace(parallel(exact, balanced(remainder)), delay=discrete.delay),
        target.worst_error(fitted),
    )


def _logarithm(modes: StateSpace, h: float) -> StateSpace:
    """The same poles and residues in s: log(I + X) is the integral of X (I + t X)^-1 over 0..1."""
    X, eye = modes.delta_A, np.eye(modes.states)
    small = np.abs(np.linalg.eigvals(X)).max(initial=0.0) < 0.5
    nodes, weights = np.polynomial.legendre.leggauss(NODES // 4 if small else NODES)
    A = sum(
        w / 2 * np.linalg.solve(eye + (t + 1) / 2 * X, X)
        for t, w in zip(nodes, weights, strict=True)
    )
    return StateSpace(np.asarray(A) / h, np.linalg.solve(modes.A, modes.B) / h, modes.C, modes.D)


def _grid(fast: StateSpace, top: float) -> Array:
    """Chebyshev points, which crowd towards Nyquist, and further points around each peak."""
    count = 80 + 4 * fast.states
    omega = top * np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count)
    poles = continuous_poles(fast)
    sharp = poles[np.abs(poles.real) < 0.05 * top]
    if sharp.size:
        omega = np.unique(np.append(omega, frequency_grid(sharp, top / 2, omega[-1], per_decade=1)))
    return np.asarray(omega[np.append(np.diff(omega) > 1e-9 * top, True)])


def _interpolant(target: FitData, poles: int) -> StateSpace:
    few = thinned(len(target.points), 120 + 8 * poles)
    pencil = Pencil(2 * np.arctan(target.points[few]), target.values[few])
    tried = [static(target.values[0].real)]
    for level in LEVELS:
        if target.worst_error(tried[-1]) > CLOSE:
            tried += pencil.models(int(np.sum(pencil.singular_values > level)))
    return min(tried, key=target.worst_error)


def _stabilised(model: StateSpace, target: FitData) -> StateSpace:
    """Nehari's projection is best over all frequencies; a refit may do better within the band."""
    projected = nehari(model)
    refitted, _ = least_squares([projected, model], target, target.weight, steps=8)
    return min((projected, refitted), key=target.worst_error)


def hsdma_delay_margin(plant: StateSpace, controller: StateSpace) -> float:
    """The delay margin in seconds of the plant with the controller's continuous fit.

    As in the paper it is read from the gain crossovers, here those up to Nyquist, past which the
    fit means nothing. It leaves out the hold and does not test stability: no verdict uses it.
    """
    fitted = to_continuous(controller).model
    P, K = (Response(replace(model, delay=0.0)) for model in (plant, fitted))

    def gain(omega: Array) -> ComplexArray:
        return K(omega) @ P(omega) if plant.inputs <= plant.outputs else P(omega) @ K(omega)

    top = math.pi / (controller.sample_time or math.nan)
    poles = np.append(plant.poles(), continuous_poles(controller))
    speeds = np.abs(poles)
    low = 1e-2 * speeds[speeds > 1e-12 * top].min(initial=1e-2 * top)
    # Below every pole only integrators are left, and the gain crosses 1 at most once a channel.
    grid = np.append(low * np.logspace(-8, -1, 8), frequency_grid(poles, low, top))
    nominal = plant.delay + controller.delay
    return float(gain_crossovers(gain, grid).next_delays(nominal).min(initial=math.inf) - nominal)
