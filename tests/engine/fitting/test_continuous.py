from dataclasses import replace

import numpy as np
import pytest

from zedloop.engine.errors import DesignError
from zedloop.engine.fitting.continuous import fit_continuous
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import from_data, from_fractions, from_function
from zedloop.engine.models.quasi_polynomials import S, exp

OMEGA = np.geomspace(0.03, 40, 150)


def measured(formula, noise=0.0):
    scatter = np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [1, 1j]
    return from_data(OMEGA, formula(1j * OMEGA) * (1 + noise * scatter))


def test_internal_delays_are_fitted_and_the_input_delay_kept():
    def plant(s, e):
        return e(-0.4 * s) * (1 + 0.5 * e(-s)) / (s * (s + 1 + 0.3 * e(-0.5 * s)))

    fit = fit_continuous(from_fractions([[plant(S, exp)]]), 15.0)
    omega = np.geomspace(1e-4, 15, 777)
    np.testing.assert_allclose(Response(fit.model)(omega).ravel(), plant(1j * omega, np.exp), 1e-4)
    assert fit.error < 1e-4
    assert fit.model.delay == 0.4
    assert not fit.model.D.any()
    assert np.sum(fit.model.poles().real >= 0) == np.sum(fit.model.poles() == 0) == 1
    beyond = np.abs(Response(fit.model)(np.geomspace(15, 1e5, 500)))
    assert beyond.max() < 3 * np.abs(plant(1j * np.linspace(7, 15), np.exp)).max()


def test_the_error_reported_for_a_low_order_is_the_true_one(monkeypatch):
    def rod(s):
        return 1 / np.cosh(np.sqrt(s))

    monkeypatch.setattr("zedloop.engine.fitting.continuous.ORDERS", (0, 1, 2))
    model = replace(from_function(rod), proven_stable=True)
    fit, omega = fit_continuous(model, 30.0), np.linspace(1e-3, 30, 3000)
    assert fit.model.states <= 2
    misses = np.abs(Response(fit.model)(omega).ravel() / rod(1j * omega) - 1)
    assert fit.error == pytest.approx(misses.max(), rel=0.02)


def test_channels_in_different_units_are_fitted_alike():
    def rows(s, e):
        return [[1e4 / (s + 1), 1e4 * e(-0.3 * s) / (s + 2)], [1e-3 / (s + 3), 2e-3 / (s + 1)]]

    fit = fit_continuous(from_fractions(rows(S, exp)), 10.0)
    np.testing.assert_allclose(Response(fit.model)(2.0)[0], rows(2j, np.exp), rtol=1e-4)


def test_noise_is_averaged_not_fitted():
    fit = fit_continuous(measured(lambda s: 10 / (s * (s * s + 0.5 * s + 9)), 0.02), 31.0)
    np.testing.assert_allclose(
        np.sort_complex(fit.model.poles()), np.sort_complex(np.roots([1, 0.5, 9, 0])), rtol=5e-3
    )
    assert not fit.model.D.any()
    assert 0.02 < fit.error < 0.1


def test_a_response_that_stays_level_keeps_its_feedthrough():
    fit = fit_continuous(measured(lambda s: 2 + 1 / s), 31.0).model
    assert (fit.states, fit.D.item()) == (1, pytest.approx(2))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            from_function(lambda s: 1 / (s * s + 2 * np.exp(-1.2 * s) + 1.75 * np.exp(-1.5 * s))),
            "0.713 ± 0.963j",
        ),
        (from_function(lambda s: 1 / (s + 1) + 1e-5 / (s - 2)), "roots at 2"),
        (from_function(lambda s: 1 / ((s - 200) * (s + 1))), "roots at 200"),
        (from_function(lambda s: 1 / (s * s + 4.1)), "0 ± 2.02j"),
        (from_function(lambda s: np.exp(0.05 * s) / (s + 1)), "future inputs"),
        (measured(lambda s: 1 / ((s - 1) * (s + 3)), 0.01), "an unstable one does"),
        (measured(lambda s: np.exp(0.5 * s) / (s + 1), 0.01), "no stable, causal model"),
    ],
)
def test_unstable_and_anticausal_responses_are_refused(model, words):
    with pytest.raises(DesignError, match=words):
        fit_continuous(model, 15.7)


def test_a_resonance_beyond_the_band_is_not_left_out():
    def plant(s, e):
        return e(-0.01 * s) / (s + 1) - 20 * s / (s * s + 0.1 * s + 650**2)

    fitted = fit_continuous(from_fractions([[plant(S, exp)]]), 470.0).model
    assert Response(fitted)(650.0).item() == pytest.approx(plant(650j, np.exp), rel=1e-3)
