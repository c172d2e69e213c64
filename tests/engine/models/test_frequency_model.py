import cmath
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import lambertw
from support.reading import read

from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import (
    FrequencyModel,
    from_data,
    from_delay_equations,
    from_fractions,
    from_function,
    rational_form,
)
from zedloop.engine.models.quasi_polynomials import S, exp
from zedloop.engine.models.unstable_roots import delay_equation_roots, quasi_polynomial_roots

OMEGA = np.array([0.01, 0.7, 3.0, 40.0])
A0 = np.array([[0.0, 0.0], [1.0, 0.0]])


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, e: (2 - s) * e(-0.3 * s) / (s + 1) ** 2 - 1.5,
        lambda s, e: 1 / (1 + 0.5 * e(-s) / (s + 1)) + e(1 - s / 4) * (s + 2) ** -1,
        lambda s, e: -(e(-0.1 * s) * e(-0.2 * s) - e(-0.3 * s)) + 3 / s,
        lambda s, e: (1 - e(-(s - 1))) / (s - 1),
        lambda s, e: 1 / (1 - 1.2 * e(-s) + 0.5 * e(-2 * s)),
        lambda s, e: 1 / (1 - 0.6 * e(-s)) ** 2,
    ],
)
def test_the_algebra_agrees_with_complex_arithmetic(formula):
    model = from_fractions([[formula(S, exp)]])
    np.testing.assert_allclose(model(OMEGA).ravel(), formula(1j * OMEGA, np.exp), rtol=1e-11)


def test_removable_singularities_keep_their_digits():
    model = from_fractions([[(exp(-S) - 1 + S) / S**2]])
    assert model.integrators == 0
    assert model(1e-9).item() == pytest.approx(0.5 - 1e-9j / 6, abs=1e-15)


def test_a_common_delay_on_a_rational_model_has_an_exact_state_space():
    def row(*entries):
        return read({"tf": [list(entries)]})

    assert rational_form(exp(-0.5 * S) / (S - 1)).delay == 0.5
    model = row("exp(-0.5 * s) / (s - 1)", "2 * exp(-s / 2)")
    s = 1j * OMEGA
    assert model.delay == 0.5
    np.testing.assert_allclose(
        Response(model)(OMEGA)[:, 0].T, [1 / (s - 1), 2 + 0 * s] * np.exp(-s / 2)
    )
    assert isinstance(row("exp(-s) / (s + 1)", "1"), FrequencyModel)
    assert rational_form(1 / (S + exp(-S))) is None


def test_delay_equations_give_the_papers_transfer_function():
    model = from_delay_equations(A0, [(1.2, -2 * A0.T), (1.5, 1.75 * A0.T)], [1, 0], [0, 1], 0)
    model = replace(model, delay=0.1)
    s = 1j * OMEGA
    wanted = np.exp(-0.1 * s) / (s**2 + 2 * np.exp(-1.2 * s) - 1.75 * np.exp(-1.5 * s))
    np.testing.assert_allclose(model(OMEGA).ravel(), wanted, rtol=1e-12)


def test_delay_equations_may_integrate():
    model = from_delay_equations(np.eye(3, k=-1), [(1, np.diag([-1, 0, 0]))], [1, 0, 0], [0, 0, 1])
    assert model.integrators == 2


def test_the_papers_printed_delay_model_is_reported_with_its_roots():
    with pytest.raises(DesignError, match=r"0\.713 ± 0\.963j"):
        from_delay_equations(A0, [(1.2, -2 * A0.T), (1.5, -1.75 * A0.T)], [1, 0], [0, 1])
    with pytest.raises(DesignError, match=r"0\.713 ± 0\.963j"):
        from_fractions([[1 / (S**2 + 2 * exp(-1.2 * S) + 1.75 * exp(-1.5 * S))]])


@pytest.mark.parametrize("seed", range(20))
def test_roots_match_lamberts_function(seed):
    rng = np.random.default_rng(seed)
    tau = 10 ** rng.uniform(-3, 2)
    a, b = rng.uniform(-1, 3) / tau, rng.uniform(-5, 12) / tau
    roots = np.array([lambertw(-b * tau * np.exp(a * tau), k) / tau - a for k in range(-9, 10)])
    wanted = np.sort_complex(roots[(roots.real > 0) & (roots.imag >= 0)])
    (factor,) = (S + a + b * exp(-tau * S)).numerator
    matrices = [(0.0, np.array([[-a]])), (tau, np.array([[-b]]))]
    for found in (quasi_polynomial_roots(factor), delay_equation_roots(matrices)):
        np.testing.assert_allclose(np.sort_complex(found), wanted, rtol=1e-8)


def test_the_stability_boundary_is_sharp():
    assert from_fractions([[1 / (S + 0.99999 * np.pi / 2 * exp(-S))]]).proven_stable
    with pytest.raises(DesignError, match=r"0 ± 1\.57j"):
        from_fractions([[1 / (S + np.pi / 2 * exp(-S))]])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: from_fractions([[1 / (1 - exp(-S))]]), "endless roots"),
        (lambda: from_fractions([[1 / (1 + S * exp(-S))]]), "endless roots"),
        (lambda: from_fractions([[1 / (S - 1 + 0.1 * exp(-S)) ** 2]]), "roots at 0.962"),
        (lambda: from_fractions([[exp(S) / (S + 1)]]), "not causal"),
        (lambda: from_fractions([[S * exp(-S)]]), "derivative filter"),
        (lambda: exp(-S * S), "only a delay"),
        (lambda: 1 / (S - S), "divides by zero"),
        (lambda: from_delay_equations(A0, [(1, [[1]])], [1, 0], [0, 1]), "does not match A"),
        (lambda: from_function(lambda s: s**-0.5), "no integrator"),
        (lambda: from_function(lambda s: 1j / (s + 1)), "not real"),
        (lambda: from_function(lambda s: float("nan")), "NaN"),
        (lambda: from_function(float), "complex s"),
        (lambda: from_data(np.arange(9), [1, 1, np.nan, 1, 1, 1, 1, 1, 1]), "NaN .* point 3"),
        (lambda: from_data([1, 2, 3], [1, 2]), "shape"),
        (lambda: from_data([1] * 20, [1] * 20), "1 different"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(DesignError, match=words):
        build()


@pytest.mark.parametrize(
    "function",
    [
        lambda s: [[cmath.exp(-s) / s, 1], [0, 2 / (s + 1)]],
        lambda s: np.array([[np.exp(-s) / s, 1 + 0 * s], [0 * s, 2 / (s + 1)]]),
        lambda s: np.moveaxis(
            [[np.exp(-s) / s, 1 + 0 * s], [0 * s, 2 / (s + 1)]], (0, 1), (-2, -1)
        ),
    ],
)
def test_callables_scalar_or_vectorised_along_either_axis(function):
    model = from_function(function)
    wanted = [[[np.exp(-s) / s, 1], [0, 2 / (s + 1)]] for s in 1j * OMEGA]
    np.testing.assert_allclose(model(OMEGA), wanted)
    assert model.integrators == 1


def test_data_is_sorted_and_duplicates_are_averaged():
    omega = np.arange(1.0, 11.0)
    values = 1 / (1j * omega + 30)
    model = from_data([*omega[::-1], 4.0, -5.0], [*values[::-1], 3 * values[3], values[4].conj()])
    np.testing.assert_array_equal(model.frequencies, omega)
    np.testing.assert_allclose(model(omega).ravel(), values * np.where(omega == 4, 2, 1))


@pytest.mark.parametrize("integrators", [0, 1, 2])
def test_integrators_are_read_from_data(integrators):
    s = 1j * np.geomspace(0.05, 50, 60)
    assert from_data(s.imag, -3 / (s + 1) / s**integrators).integrators == integrators
