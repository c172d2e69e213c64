from dataclasses import replace

import numpy as np
import pytest
from support.models import CLASSICAL, random_stable

from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.fitting.discretization_error import discretization_error, error_floor
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import from_function
from zedloop.engine.models.state_space import static
from zedloop.engine.models.zpk import from_polynomials


def on_a_grid(model, discrete, omega, weight=1.0):
    s, h = 1j * omega[:, None, None], discrete.sample_time
    wanted = Response(model)(omega)
    misses = wanted + np.expm1(-s * h) / (s * h) * Response(discrete)(omega)
    peaks = [(weight * np.linalg.norm(g, 2, axis=(1, 2))).max() for g in (misses, wanted)]
    return 100 * peaks[0] / peaks[1]


@pytest.mark.parametrize(("seed", "method"), list(enumerate(CLASSICAL)))
def test_every_method_agrees_with_a_fine_grid_and_is_above_the_floor(seed, method):
    model = random_stable(np.random.default_rng(seed), 4, 1 + seed % 2, 1 + seed % 3)
    model = replace(model, delay=0.07 * (seed % 4))
    discrete = CLASSICAL[method](model, 0.1)
    error = discretization_error(model, discrete)
    peaks = np.abs(np.angle(discrete.poles()))[:, None] / 0.1 + np.linspace(-0.01, 0.01, 200)
    grid = np.clip(np.append(np.linspace(0, 40, 10_000), peaks), 1e-6, np.pi / 0.1)
    assert error == pytest.approx(on_a_grid(model, discrete, grid), rel=2e-3)
    assert error >= error_floor(model, 0.1)


def test_closed_forms():
    assert error_floor(from_polynomials([1], [1, 1]), 0.1) == pytest.approx(
        100 / (1 + (10 * np.pi) ** 2), rel=1e-4
    )
    assert error_floor(static(2.0), 0.1) == pytest.approx(100)
    held = discretization_error(static(2.0), static(2.0, 0.1))
    assert held == pytest.approx(100 * abs(1 + 2j / np.pi))
    assert discretization_error(static(0.0), static(0.0, 0.1)) == 0


@pytest.mark.parametrize("as_callable", [False, True])
def test_a_needle_of_a_resonance_is_not_missed(as_callable):
    model = from_polynomials([1], [1, 2e-4, 9.1])
    given = from_function(lambda s: 1 / (s * s + 2e-4 * s + 9.1)) if as_callable else model
    discrete, near = zoh(model, 0.1), 9.1**0.5 + np.linspace(-1e-3, 1e-3, 4001)
    assert discretization_error(given, discrete) == pytest.approx(
        on_a_grid(model, discrete, near), 1e-3
    )


def test_integrators_count_relative_to_their_gain():
    model, omega = from_polynomials([1], [1, 1, 0]), np.geomspace(1e-5, 10 * np.pi, 20_000)
    discrete = tustin(model, 0.1)
    wanted = on_a_grid(model, discrete, omega, omega / np.hypot(omega, 0.1 * np.pi))
    assert discretization_error(model, discrete) == pytest.approx(wanted, rel=1e-3)
    too_strong = replace(discrete, C=1.5 * discrete.C)
    assert discretization_error(model, too_strong) == pytest.approx(50, rel=0.01)


def test_an_undamped_model_has_a_finite_error_that_prewarping_lowers():
    model = from_polynomials([1, 0], [1, 0, 100])
    plain, warped = (discretization_error(model, tustin(model, 0.02, w)) for w in (0, 10))
    assert 5 < warped < plain < 200
