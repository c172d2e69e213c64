"""Loops for the closed-loop method, and its objectives computed in the time domain."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg
from support.models import random_stable
from support.oracles import held

from zedloop.engine.analysis.margins import continuous_delay_margin
from zedloop.engine.discretize.closed_loop.analog import AnalogLoop
from zedloop.engine.discretize.closed_loop.indices import is_computable, norm, peak_grid
from zedloop.engine.discretize.closed_loop.lifting import Operator
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import is_stable, split_integrators
from zedloop.engine.models.pade import rational
from zedloop.engine.models.state_space import StateSpace, parallel, series, state_space, static
from zedloop.engine.models.zpk import from_polynomials as tf

FIGURES = json.loads((Path(__file__).parents[1] / "data" / "closed_loop.json").read_text())
SERVO = tf([10], [1, 1, 0]), tf([0.416, 1], [0.139, 1])
FLEXIBLE = tuple(state_space(**FIGURES["flexible"][part]) for part in ("plant", "controller"))


def random_loop(seed, inputs=1, outputs=1, integrator=False, delay=0.0):
    """A stable analog loop with a gain near its limit, and a sample time that strains it."""
    rng = np.random.default_rng(seed)
    while True:
        plant = replace(random_stable(rng, rng.integers(2, 5), inputs, outputs), delay=delay)
        controller = random_stable(rng, rng.integers(1, 4), outputs, inputs)
        controller = replace(controller, D=rng.normal(size=(inputs, outputs)))
        if integrator:
            gain = 0.3 * np.linalg.pinv(-plant.C @ np.linalg.solve(plant.A, plant.B))
            summing = state_space(np.zeros((outputs, outputs)), np.eye(outputs), gain)
            controller = parallel(summing, controller)
        if continuous_delay_margin(plant, controller).common > 0.02:
            return plant, controller, float(np.exp(rng.uniform(np.log(0.01), np.log(0.4))))


def closed(plant, controller):
    """A, and B for [reference, load], and C, D for the output and the control signal."""
    plant, controller = rational(plant, 12), rational(controller, 12)
    (p, m), n, k = plant.D.shape, plant.states, controller.states
    x, state, r, d = np.split(np.eye(n + k + p + m), np.cumsum([n, k, p]))
    u = np.linalg.solve(
        np.eye(m) + controller.D @ plant.D,
        controller.C @ state + controller.D @ (r - plant.C @ x - plant.D @ d),
    )
    y = plant.C @ x + plant.D @ (u + d)
    rates = np.vstack(
        [plant.A @ x + plant.B @ (u + d), controller.A @ state + controller.B @ (r - y)]
    )
    A, B = np.hsplit(rates, [n + k])
    return [StateSpace(A, B, *np.hsplit(signal, [n + k])) for signal in (y, u)]


def _lifted(model, h, N, z, averaged):
    """The (N outputs, N inputs) response at each z of a model that is sampled N times a period."""
    n, m = model.B.shape
    F = np.block([[model.A, model.B], [np.zeros((m, n + m))]])
    flow, integral = held(F, np.eye(n + m), h / N)
    a, b = flow[:n, :n], flow[:n, n:]
    out = np.hstack([model.C, model.D]) @ (integral * N / h if averaged else np.eye(n + m))
    c, d = out[:, :n], out[:, n:]
    powers = [np.linalg.matrix_power(a, i) for i in range(N + 1)]
    taps = [d] + [c @ power @ b for power in powers]
    D = np.block([[taps[i - j] if i >= j else 0 * d for j in range(N)] for i in range(N)])
    B = np.hstack([power @ b for power in powers[N - 1 :: -1]])
    C = np.vstack([c @ power for power in powers[:N]])
    return C @ np.linalg.inv(z[:, None, None] * np.eye(n) - powers[N]) @ B + D


def fast_sampled_index(plant, controller, discrete, antialias, objective, N, angles):
    """Js or Jp by fast sampling and lifting in time, on the given angles."""
    h, (p, m), z = discrete.sample_time, plant.D.shape, np.exp(1j * angles)
    y, u = closed(plant, controller)
    W, CW = (replace(G, B=G.B[:, p:], D=G.D[:, p:]) for G in (y, replace(u, C=-u.C, D=-u.D)))
    S = StateSpace(y.A, y.B[:, :p], -y.C, np.eye(p) - y.D[:, :p])
    CS = replace(u, B=u.B[:, :p], D=u.D[:, :p])
    before, whole, after = (W, CW, static(np.eye(m)))
    if objective == "operator":
        before, whole, after = S, series(CS, W), W
    K = discrete.C @ np.linalg.inv(z[:, None, None] * np.eye(discrete.states) - discrete.A)
    K = (K @ discrete.B + discrete.D) * z[:, None, None] ** -discrete.delay_samples
    hold = _lifted(after, h, N, z, True) @ np.tile(np.eye(m), (N, 1))
    sample = _lifted(series(before, antialias or static(np.eye(p))), h, N, z, False)[:, :p]
    return linalg.svdvals(_lifted(whole, h, N, z, True) - hold @ K @ sample).max()


def step_responses(plant, controller, discrete, duration, antialias=None, load=0.0, N=10):
    """Times, and the analog and the sampled outputs as (times, outputs, steps).

    There is a step in each reference and one of size `load` in each input. The plant's delay must
    be a whole number of the N parts of a sample.
    """
    h, (p, m) = discrete.sample_time, plant.D.shape
    steps, late = round(duration / h * N), round(plant.delay / h * N)
    r, d = np.eye(p, p + m), load * np.eye(m, p + m, p)
    loop = closed(plant, controller)[0]
    sensed = series(plant, antialias or static(np.eye(p)))
    (a, b), (A, B) = held(loop.A, loop.B, h / N), held(sensed.A, sensed.B, h / N)
    exact, x, state = (np.zeros((G.states, p + m)) for G in (loop, sensed, discrete))
    waiting, line = [0 * d] * discrete.delay_samples, [0 * d] * late
    analog, sampled, both, acting = [], [], np.vstack([r, d]), 0 * d
    for i in range(steps):
        if i % N == 0:
            error = r - sensed.C @ x - sensed.D @ acting
            waiting.append(discrete.C @ state + discrete.D @ error)
            state, u = discrete.A @ state + discrete.B @ error, waiting.pop(0)
        line.append(u + d)
        acting = line.pop(0)
        analog.append(loop.C @ exact + loop.D @ both)
        sampled.append(plant.C @ x[: plant.states] + plant.D @ acting)
        exact, x = a @ exact + b @ both, A @ x + B @ acting
    return np.arange(steps) * h / N, np.array(analog), np.array(sampled)


def operator_index(plant, controller, discrete, antialias=None):
    """Jp by the product's lifting; None where it is infinite or cannot be computed."""
    integrators, rest = split_integrators(discrete)
    if antialias is None or antialias.D.any() or not is_stable(rest):
        return None
    loop = AnalogLoop(plant, controller, discrete.sample_time, antialias)
    operator = Operator(loop, "operator")
    if not is_computable(operator, rest):
        return None
    value = norm(operator, discrete).value
    if integrators.states:  # far below the grid, one that is not cancelled makes the gain grow
        omega = peak_grid(loop, rest)[:1] * 1e-3
        if operator.at(omega).gain(Response(discrete)(omega))[0] > 2 * value:
            return None
    return value
