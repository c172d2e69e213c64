from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.models import random_stable

from zedloop.engine.discretize.classical import impulse, tustin, zoh
from zedloop.engine.discretize.loewner import discretize
from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.discretization_error import discretization_error, error_floor
from zedloop.engine.models.frequency_model import from_data, from_fractions, from_function
from zedloop.engine.models.quasi_polynomials import S, exp
from zedloop.engine.models.state_space import parallel, state_space, static
from zedloop.engine.models.zpk import from_polynomials

RESONANT = from_polynomials(
    [0.5, 0.05 / 2**0.5, 1], np.convolve([1, 0.1, 1], [0.2, 0.05 / 5**0.5, 1])
)
LAG = from_polynomials([1], [1, 1])


def loewner(model, h, *arguments, **options):
    """The fit, with its error and the floor as a report gives them."""
    fit = discretize.loewner(model, h, *arguments, **options)
    error, floor = discretization_error(model, fit.model), error_floor(model, h)
    return SimpleNamespace(model=fit.model, warnings=fit.warnings, error=error, error_floor=floor)


def network(s, e=np.exp):
    return 1 / (s**2 + 2 * e(-1.2 * s) - 1.75 * e(-1.5 * s))


def transfer(model, x):
    """By dense solves, with none of the engine's own evaluation."""
    x = np.asarray(x, dtype=complex)[:, None, None]
    return model.C @ np.linalg.solve(x * np.eye(model.states) - model.A, model.B[None]) + model.D


def held(discrete, omega):
    s, h = 1j * np.asarray(omega), discrete.sample_time
    hold = -np.expm1(-s * h) / (s * h) * np.exp(-s * discrete.delay)
    return hold[:, None, None] * transfer(discrete, np.exp(s * h))


def brute_error(model, discrete, points=4000):
    omega = np.linspace(1e-6, np.pi / discrete.sample_time, points)
    if callable(model):
        wanted = model(1j * omega)[:, None, None]
    else:
        wanted = transfer(model, 1j * omega) * np.exp(-1j * omega * model.delay)[:, None, None]
    peaks = [
        np.linalg.norm(g, 2, axis=(1, 2)).max() for g in (wanted - held(discrete, omega), wanted)
    ]
    return 100 * peaks[0] / peaks[1]


def float32_error(model, steps=500):
    inputs, outputs = np.random.default_rng(0).normal(1, 1, (steps, model.inputs)), []
    for kind in (np.float32, np.float64):
        A, B, C, D = (M.astype(kind) for M in (model.delta_A, model.B, model.C, model.D))
        x, ys = np.zeros(model.states, kind), []
        for u in inputs.astype(kind):
            ys.append(C @ x + D @ u)
            x = x + (A @ x + B @ u)
        outputs.append(np.array(ys))
    return np.abs(outputs[0] - outputs[1]).max() / np.abs(outputs[1]).max()


def test_table_1_of_the_paper():
    errors = [discretization_error(RESONANT, f(RESONANT, 0.4)) for f in (tustin, zoh, impulse)]
    plain = [
        loewner(RESONANT, 0.4, refine=False, interpolation_order=4),
        loewner(RESONANT, 0.4, order=4, refine=False),
    ]
    errors += [result.error for result in plain]
    assert np.round(errors, 2).tolist() == [113.46, 83.88, 44.19, 2.61, 0.61]
    assert [result.model.order for result in plain] == [4, 4]


@pytest.mark.parametrize("order", [4, None])
def test_refined_resonant_model_reaches_the_floor(order):
    result = loewner(RESONANT, 0.4, order)
    assert result.model.order == 4
    assert result.error_floor == pytest.approx(0.578, abs=5e-4)
    assert result.error == pytest.approx(brute_error(RESONANT, result.model, 40_000), rel=1e-3)
    assert result.error <= 0.585
    assert float32_error(result.model) < 1e-5
    assert not result.warnings


@pytest.mark.parametrize("order", [10, None])
def test_refined_delay_model_reaches_the_floor(order):
    result = loewner(from_fractions([[network(S, exp)]]), 0.2, order)
    assert result.model.order <= 6
    assert result.error_floor == pytest.approx(0.0144, abs=5e-5)
    assert brute_error(network, result.model, 40_000) <= 0.016
    assert np.abs(result.model.poles()).max() < 1
    assert float32_error(result.model) < 1e-5


def test_projection_removes_a_state_of_the_delay_model():
    result = loewner(from_function(network), 0.2, refine=False, interpolation_order=4)
    assert (result.model.order, round(result.error, 3)) == (3, 0.024)


def test_l2_projection_is_stable_and_worse_at_the_peak():
    result = loewner(RESONANT, 0.4, order=4, refine=False, projection="l2")
    assert np.abs(result.model.poles()).max() < 1
    assert 0.62 < result.error < 1


def test_plain_interpolation_sees_dynamics_far_below_nyquist():
    assert loewner(RESONANT, 1e-3, order=4, refine=False).error < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_random_models_are_stable_small_and_no_worse_than_classical(seed):
    rng = np.random.default_rng(seed)
    inputs, outputs = [(1, 1), (1, 1), (2, 2), (1, 2)][seed % 4]
    model = random_stable(rng, int(rng.integers(1, 6)), inputs, outputs)
    if seed % 3 == 0:
        model = replace(model, D=rng.normal(size=(outputs, inputs)))
    h = rng.choice([0.02, 0.1, 0.4])
    result = loewner(model, h, model.states).model
    assert result.order <= model.states
    assert np.all(np.abs(result.poles()) < 1)
    classical = min(brute_error(model, method(model, h), 1500) for method in (tustin, zoh))
    assert brute_error(model, result, 1500) <= classical * (1 + 1e-9)
    assert float32_error(result, 200) < 1e-5


def test_matrix_fit_reaches_the_floor_in_the_2_norm():
    model = random_stable(np.random.default_rng(3), 5, 2, 3, speeds=(0.5, 4))
    result = loewner(model, 0.2)
    assert brute_error(model, result.model) <= 1.06 * result.error_floor


def test_the_same_input_gives_the_same_bytes():
    first, second = (loewner(LAG, 0.3).model for _ in range(2))
    assert all(np.array_equal(getattr(first, M), getattr(second, M)) for M in "ABCD")


@pytest.mark.parametrize("refine", [True, False])
def test_preserve_dc(refine):
    result = loewner(RESONANT, 0.4, order=4, refine=refine, preserve_dc=True)
    assert transfer(result.model, [1]).item() == pytest.approx(1, abs=1e-12)
    assert result.error < 1


def test_preserve_dc_beside_an_integrator_in_another_channel():
    model = replace(state_space(np.diag([0.0, -2.0]), [1, 3], np.eye(2)), delay=0.03)
    result = loewner(model, 0.1, preserve_dc=True).model
    assert transfer(result, [1 + 1e-9])[0, 1, 0] == pytest.approx(1.5, rel=1e-7)


@pytest.mark.parametrize("model", [static([[2.0, -1.0]]), from_function(lambda s: [[2, -1]])])
def test_a_static_gain_has_no_states(model):
    result = loewner(model, 0.1, order=3).model
    assert result.order == 0
    np.testing.assert_allclose(result.D, [[2, -1]], rtol=1e-12)


def test_a_high_floor_is_warned_of_and_does_not_spoil_low_frequencies():
    lead = from_polynomials([0.416, 1], [0.139, 1])
    result = loewner(lead, 0.02)
    omega = np.array([0.1, 1, 5])
    np.testing.assert_allclose(held(result.model, omega), transfer(lead, 1j * omega), rtol=0.05)
    assert "Nyquist" in result.warnings[0]


def test_a_chain_of_integrators_in_dense_coordinates_stays_exactly_at_1():
    chain = from_polynomials([1, 2], [1, 1, 0, 0])
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    result = loewner(state_space(Q @ chain.A @ Q.T, Q @ chain.B, chain.C @ Q.T), 0.1).model
    assert np.sum(result.poles() == 1) == 2
    omega = np.array([1e-3, 0.1, 1])
    np.testing.assert_allclose(held(result, omega), transfer(chain, 1j * omega), rtol=2e-3)


@pytest.mark.parametrize("pole", [1.0, 2j])
def test_unstable_and_undamped_poles_are_mapped_exactly(pole):
    den = np.poly([pole, np.conj(pole)] if np.imag(pole) else [pole]).real
    model = parallel(from_polynomials([1], den), LAG)
    result = loewner(model, 0.1).model
    assert np.abs(result.poles() - np.exp(0.1 * pole)).min() < 1e-12
    omega = np.array([0.1, 1.99, 3])
    np.testing.assert_allclose(held(result, omega), transfer(model, 1j * omega), atol=0.01)


def smith(s, e=np.exp):
    pi = 2 + 2 / (3 * s)
    return pi / (1 + pi * (1 - e(-s)) / (3 * s + 1)) / (0.1 * s + 1)


@pytest.mark.parametrize(
    ("formula", "integrators"),
    [
        (smith, 1),
        (lambda s, e=np.exp: e(-s) / s, 1),
        (lambda s, e=np.exp: (1 - e(-0.5 * s)) / s, 0),
    ],
)
@pytest.mark.parametrize("kind", ["expression", "callable"])
def test_integrators_in_models_with_delays(formula, integrators, kind):
    model = from_function(formula) if kind == "callable" else from_fractions([[formula(S, exp)]])
    result = loewner(model, 0.1).model
    assert np.sum(result.poles() == 1) == np.sum(np.abs(result.poles()) >= 1) == integrators
    omega = np.array([1e-5, 0.1, 1])
    wanted = formula(1j * omega)
    np.testing.assert_allclose(held(result, omega).ravel(), wanted, rtol=0.1)
    assert held(result, omega)[0].item() == pytest.approx(wanted[0], rel=1e-4)


def test_noisy_measurements_with_an_integrator_in_one_column():
    def truth(s):
        return np.array([[1 / s, 1 / (s + 1)], [2 / s, 3 / (s + 2)]]).transpose(2, 0, 1)

    omega = np.geomspace(0.02, 40, 120)
    noise = 1 + 0.005 * np.random.default_rng(0).normal(size=(120, 2, 2))
    result = loewner(from_data(omega, truth(1j * omega) * noise), 0.1).model
    assert result.order <= 4
    assert np.sum(result.poles() == 1) == 1
    between = np.array([0.0333, 0.777, 2.22])
    misses = np.linalg.norm(held(result, between) - truth(1j * between), 2, axis=(1, 2))
    assert np.all(misses < 0.03 * np.linalg.norm(truth(1j * between), 2, axis=(1, 2)))


def test_a_long_delay_stays_a_delay_line():
    model = replace(LAG, delay=20.03)
    result = loewner(model, 0.1)
    assert result.model.states <= 4
    assert brute_error(model, result.model) < 1.1 * result.error_floor


def test_a_delay_that_the_order_cannot_absorb_is_warned_of():
    result = loewner(replace(LAG, delay=3.0), 0.1, order=3)
    assert result.model.order <= 3
    assert "cannot absorb the delay of 3 s" in result.warnings[-1]


def test_a_bad_fit_hidden_beneath_a_high_floor_is_warned_of():
    model = from_fractions([[smith(S, exp) * (0.1 * S + 1)]])
    assert "of the gain there" in loewner(model, 0.05, order=1).warnings[-1]


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (LAG, {"interpolation_order": 2}, "refine = false"),
        (from_polynomials([1], [1, 0, 0]), {"order": 1}, "at least 2"),
        (from_polynomials([1], [1, 0, 1600]), {}, "beyond the Nyquist"),
        (from_data(np.arange(1, 20), np.ones(19)), {}, "stops at"),
        (from_data(np.arange(10, 40), np.ones(30)), {}, "starts at"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(DesignError, match=words):
        loewner(model, 0.1, **options)


@pytest.mark.parametrize("omega", [7.0, 10.0])
def test_both_copies_of_a_double_undamped_pole_count_as_undamped(omega):
    # Rounding moves these about 1e-8 off the axis. If damped, their peak would hide any error.
    resonance = [1, 0, omega**2]
    model = from_polynomials([1, 2, 1, 1], np.polymul([1, 1], np.polymul(resonance, resonance)))
    result = loewner(model, 0.02)
    assert result.model.order == 5
    assert 0.01 < result.error_floor <= result.error <= 1.05 * result.error_floor
