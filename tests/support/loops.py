"""A design run by zedloop, and a sampled loop simulated with solve_ivp alone."""

import itertools
import math

import control
import numpy as np
from scipy.integrate import solve_ivp

import zedloop
from zedloop.cosim.scenario import with_durations
from zedloop.cosim.simulate import simulate
from zedloop.reports.report import result_of
from zedloop.targets.runners.host import HostRunner

# Two times this close are one, as the decimal times of a design are meant to be.
INSTANT = 1e-11


def prepared(**keys):
    """The loop, runner and scenario of a design, in float64 so that rounding hides nothing."""
    design = zedloop.Design(**{"code": {"arithmetic": "float64"}, **keys})
    result = result_of(zedloop.generate(design))
    scenario = with_durations(result.problem.scenarios, result.implemented)[0]
    return result.implemented, HostRunner(result.code.source), scenario


def run(**keys):
    return simulate(*prepared(**keys), traced=math.inf)


def equations(system):
    """x' and y of a python-control model, as functions of (t, x, u); and its states at rest."""
    A, B, C, D = control.ssdata(system)
    return (lambda t, x, u: A @ x + B @ u), (lambda t, x, u: C @ x + D @ u), np.zeros(len(A))


def tustin(system, h, given=lambda t, y: 1.0 - y):
    """A control law of (t, y), discretised by python-control."""
    following, output, state = equations(control.c2d(control.ss(system), h, "tustin"))

    def law(t, y):
        e = np.atleast_1d(given(t, y))
        u, state[:] = output(t, state, e), following(t, state, e)
        return u

    return law


def by_solve_ivp(plant, law, h, duration, delay=0.0, rate=None, breaks=(), inputs=1):
    """y at any times. The plant is (x', y, first state); `breaks` are where its equations jump.

    `delay` may have an entry for each sample. A law that gives None leaves the actuator as it is.
    """
    derivative, output, x = plant
    samples = h * np.arange(round(duration / h))
    arrivals = samples + delay
    times = np.unique(np.round([*samples, *arrivals, *breaks, duration], 12))
    times = times[times <= duration]
    u, target, waiting, pieces = np.zeros(inputs), np.zeros(inputs), [], []

    def arrive(now):
        nonlocal u, target
        while waiting and waiting[0][0] <= now + INSTANT:
            command = waiting.pop(0)[1]
            target = target if command is None else command
        u = target if rate is None else u

    for start, end in itertools.pairwise(times):
        arrive(start)
        for k in np.flatnonzero(np.abs(samples - start) < INSTANT):
            waiting.append((arrivals[k], law(start + INSTANT, output(start + INSTANT, x, u))))
            arrive(start)

        def moving(t, u=u, target=target, start=start):
            return u + np.clip(target - u, *np.multiply([-1, 1], (rate or 0) * (t - start)))

        def inside(t, x, start=start, end=end, moving=moving):
            return derivative(np.clip(t, start + INSTANT, end - INSTANT), x, moving(t))

        found = solve_ivp(
            inside, (start, end), x, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13
        )
        pieces.append((found.sol, moving))
        x, u = found.y[:, -1], moving(end)

    def at(t):
        state, moving = pieces[min(np.searchsorted(times, t + INSTANT), len(pieces)) - 1]
        return output(t, state(t), moving(t))

    return lambda wanted: np.array([at(t) for t in wanted])


def assert_follows(outcome, oracle, tolerance=1e-8):
    """At every observation between the samples, relative to the output's peak."""
    expected = oracle(outcome.traces.time)
    np.testing.assert_allclose(
        outcome.traces.output, expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )
