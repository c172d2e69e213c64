import math

import numpy as np
import pytest
from support.models import PAPER_CONTROLLER, PAPER_PLANT, random_stable

from zedloop.engine.analysis.advice import advise
from zedloop.engine.discretize.classical import gbt, zoh
from zedloop.engine.models.frequency_model import from_function
from zedloop.engine.models.state_space import parallel, state_space, static
from zedloop.engine.models.zpk import from_polynomials

OSCILLATOR = state_space([[0, 1], [-1, 0]], [0, 1], [1, 0])


def reachable(model):
    steps = [np.linalg.matrix_power(model.A, k) @ model.B for k in range(model.states)]
    return np.linalg.matrix_rank(np.hstack(steps), 1e-9) == model.states


def test_the_lectures_exponential_and_its_pole_map():
    model = state_space([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], [1, 0, 0], [1, 0, 0])
    sampled = zoh(model, 0.1).A
    printed = [[0.905, 0.0905, 0.0045], [0.0045, 0.905, 0.0905], [0.0905, 0.0045, 0.905]]
    np.testing.assert_allclose(sampled, printed, atol=5e-5)
    poles = advise(None, model, 0.1).pole_map
    np.testing.assert_allclose(np.poly([pole.z for pole in poles]), np.poly(sampled), atol=1e-12)
    assert [pole.region.split(":")[0] for pole in poles] == [
        "integrator",
        *["oscillating, decaying"] * 2,
    ]


@pytest.mark.parametrize(
    ("h", "flagged"), [(np.pi, True), (3.1, True), (2 * np.pi, True), (2.5, False), (0.1, False)]
)
def test_the_lectures_oscillator_is_flagged_at_multiples_of_pi(h, flagged):
    advice = advise(static(1.0), OSCILLATOR, h)
    assert [c.period / np.pi for c in advice.critical_periods] == pytest.approx([1, 2, 3])
    assert (
        any("loses reachability and observability" in text for text in advice.warnings) == flagged
    )


def test_critical_periods_are_where_the_sampled_plant_loses_rank():
    plant = parallel(*(from_polynomials([1], [1, 0.2, 0.01 + w * w]) for w in (1.0, 2.7)))
    periods = [found.period for found in advise(None, plant, 0.1).critical_periods]
    assert pytest.approx(2 * np.pi / 3.7) in periods
    assert not any(reachable(zoh(plant, period)) for period in periods)
    assert reachable(zoh(plant, 1.0))


def test_a_second_input_keeps_the_oscillator_reachable_at_half_a_turn():
    plant = state_space(OSCILLATOR.A, np.eye(2), OSCILLATOR.C)
    for found in advise(None, plant, 0.1).critical_periods:
        assert ("reachability" in found.loses) != reachable(zoh(plant, found.period))
        assert "observability" in found.loses


@pytest.mark.parametrize("seed", range(5))
def test_forward_euler_turns_unstable_at_the_limit(seed):
    model = random_stable(np.random.default_rng(seed), 5)
    limit = advise(model, None, 0.01).forward_euler_limit
    below, above = (np.abs(gbt(model, limit * k, 0).poles()).max() for k in (0.999, 1.001))
    assert below < 1 < above


def test_forward_euler_is_warned_of_only_when_chosen():
    assert (
        "0.03183 s"
        in advise(PAPER_CONTROLLER, PAPER_PLANT, 0.05, method="forward-euler").warnings[0]
    )
    assert not advise(PAPER_CONTROLLER, PAPER_PLANT, 0.05, method="tustin").warnings
    assert advise(OSCILLATOR, None, 0.1).forward_euler_limit == 0
    assert advise(from_polynomials([2, 5], [1, 0]), None, 0.1).forward_euler_limit == math.inf


@pytest.mark.parametrize("damping", [0.1, 0.5, 1.0])
def test_a_215_hz_notch_at_400_hz_names_the_frequency_and_nyquist(damping):
    w = 2 * np.pi * 215
    notch = from_polynomials([1, 0.002 * w, w * w], [1, 2 * damping * w, w * w])
    (warning,) = advise(notch, None, 1 / 400).warnings
    assert "notch at 215 Hz" in warning
    assert "Nyquist frequency, 200 Hz" in warning
    assert not advise(notch, None, 1 / 1000).warnings


def test_a_plant_resonance_says_where_it_folds_to():
    plant = from_polynomials([1], [1, 1, (2 * np.pi * 130) ** 2])
    assert "appears at 30 Hz" in advise(static(1.0), plant, 0.01).warnings[0]


def test_fast_real_poles_and_irrational_models_draw_no_warning():
    assert not advise(from_polynomials([1], np.poly([-1e4] * 3)), PAPER_PLANT, 0.01).warnings
    assert advise(from_function(lambda s: 1 / (s + 1)), None, 0.01).forward_euler_limit is None


def test_sample_rate_against_bandwidth():
    slow, fast = (advise(None, None, h, bandwidth=2 * np.pi) for h in (0.2, 0.05))
    assert (slow.samples_per_bandwidth, fast.samples_per_bandwidth) == pytest.approx((5, 20))
    assert "36 degrees" in slow.warnings[0]
    assert not fast.warnings
