from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support.models import random_stable

from zedloop.engine.fitting.loewner import Pencil, to_circle
from zedloop.engine.fitting.nehari import l2, nehari
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import diagonal, parallel

OMEGA = np.append(0, np.geomspace(1e-2, 1e4, 500))


def largest_hankel_value(model):
    P = linalg.solve_continuous_lyapunov(model.A, -model.B @ model.B.T)
    Q = linalg.solve_continuous_lyapunov(model.A.T, -model.C.T @ model.C)
    return np.sqrt(np.linalg.eigvals(P @ Q).real.max())


@pytest.mark.parametrize(
    ("unstable", "inputs", "outputs", "copies"),
    [(1, 1, 1, 1), (2, 1, 1, 1), (5, 1, 1, 1), (4, 2, 2, 1), (5, 3, 2, 1), (3, 1, 1, 2)],
)
def test_nehari_attains_the_hankel_norm(unstable, inputs, outputs, copies):
    rng = np.random.default_rng(unstable)
    mirror = diagonal(random_stable(rng, unstable, inputs, outputs), copies)
    stable = random_stable(rng, 3, mirror.inputs, mirror.outputs)
    model = parallel(stable, replace(mirror, A=-mirror.A))
    nearest = nehari(model)
    distance = np.linalg.norm(Response(model)(OMEGA) - Response(nearest)(OMEGA), 2, axis=(1, 2))
    assert nearest.states == model.states - copies
    assert nearest.poles().real.max() < 0
    assert distance.max() == pytest.approx(largest_hankel_value(mirror), rel=1e-6)


def test_l2_keeps_exactly_the_causal_fourier_coefficients():
    rng = np.random.default_rng(0)
    stable, mirror = (random_stable(rng, 3, speeds=(0.5, 2), damping=(0.4, 0.9)) for _ in range(2))
    model = parallel(stable, replace(mirror, A=-mirror.A))
    angles = 2 * np.pi * np.arange(512) / 512
    whole, kept = (
        np.fft.ifft(Response(to_circle(g, 1.0))(angles).ravel()) for g in (model, l2(model))
    )
    assert np.abs(whole[256:]).max() > 1e-2
    np.testing.assert_allclose(kept, np.append(whole[:256], np.zeros(256)), atol=1e-12)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 3), (7, 6)])
def test_the_pencil_recovers_a_rational_model_and_its_order(inputs, outputs):
    model = random_stable(np.random.default_rng(1), 5, inputs, outputs)
    sampled = replace(to_circle(model, 1.0), D=np.zeros_like(model.D))
    angles = np.linspace(0.01, 3.1, 100)
    pencil = Pencil(angles, Response(sampled)(angles))
    assert pencil.rank == 5
    found = to_circle(pencil.model(5), 1.0)
    np.testing.assert_allclose(
        Response(found)([0, 1.234]), Response(sampled)([0, 1.234]), atol=1e-9
    )
