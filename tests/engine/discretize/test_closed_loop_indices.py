from dataclasses import replace

import numpy as np
import pytest
from support.models import random_stable
from support.oracles import loop_radius
from support.sampled import (
    FIGURES,
    FLEXIBLE,
    SERVO,
    fast_sampled_index,
    operator_index,
    random_loop,
    tf,
)

from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.discretize.closed_loop import indices, lifting
from zedloop.engine.discretize.closed_loop.indices import stability_index
from zedloop.engine.models.state_space import diagonal, parallel, static

FILTER = tf([50], [1, 50])
LAG, PI = tf([1], [1, 3, 2]), tf([4, 5], [1, 0])
ANGLES = np.union1d(np.geomspace(1e-3, np.pi, 100), np.linspace(0.01, np.pi, 150))


@pytest.mark.parametrize("h", FIGURES["servo"])
def test_servo_reference_controllers(h):
    for known in FIGURES["servo"][h]["controllers"]:
        K = tf(known["num"], known["den"], float(h))
        assert stability_index(*SERVO, K) == pytest.approx(known["Js"], rel=2e-3)
        if "Jp" in known:
            assert operator_index(*SERVO, K, FILTER) == pytest.approx(known["Jp"], rel=2e-3)


def test_flexible_reference_controllers():
    figures = FIGURES["flexible"]
    for known in figures["controllers"]:
        K = tf(known["num"], known["den"], 2.0)
        assert stability_index(*FLEXIBLE, K) == pytest.approx(known["Js"], rel=2e-3)
    K = tustin(FLEXIBLE[1], 2.0)
    assert stability_index(*FLEXIBLE, K) == pytest.approx(figures["tustin_Js"], rel=2e-3)


def test_the_index_converges_with_the_number_of_harmonics(monkeypatch):
    known = FIGURES["servo"]["0.157"]["controllers"][-1]
    K = tf(known["num"], known["den"], 0.157)
    errors = []
    for count in (1, 3, 9):
        monkeypatch.setattr(lifting, "SINGLE", count)
        errors.append(abs(stability_index(*SERVO, K) / known["Js"] - 1))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 1e-4


def test_fast_sampling_converges_to_the_same_index_at_second_order():
    K = tustin(SERVO[1], 0.157)
    index, angles = stability_index(*SERVO, K), np.linspace(0.3, 1.2, 200)
    errors = [
        abs(fast_sampled_index(*SERVO, K, None, "stability", N, angles) - index) for N in (3, 6, 12)
    ]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize(("inputs", "outputs", "delay"), [(2, 2, 0), (1, 2, 0.05), (2, 1, 0)])
def test_several_channels_against_fast_sampling(inputs, outputs, delay):
    plant, controller, _ = random_loop(3, inputs, outputs, delay=delay)
    K, smooth = tustin(controller, 0.15), diagonal(tf([20], [1, 20]), outputs)
    for objective, index in (("stability", stability_index), ("operator", operator_index)):
        expected = fast_sampled_index(plant, controller, K, smooth, objective, 16, ANGLES)
        assert index(plant, controller, K, smooth) == pytest.approx(expected, rel=0.01)


def test_a_delayed_controller_against_fast_sampling():
    controller = replace(SERVO[1], delay=0.1)
    K = tustin(controller, 0.05)
    assert K.delay_samples == 2
    expected = fast_sampled_index(SERVO[0], controller, K, None, "stability", 16, ANGLES)
    assert stability_index(SERVO[0], controller, K) == pytest.approx(expected, rel=0.01)


def test_a_sharp_resonance_far_beyond_nyquist_is_found():
    # Its peak, 20, passes through the analog controller alone: |C W| is a lower bound of Js.
    plant = parallel(LAG, tf([2e4 * 2e-4 * 20, 0], [1, 2e4 * 2e-4, 4e8]))
    controller = static(0.5)
    assert stability_index(plant, controller, static(0.5, 0.05)) >= 10 / 11


def test_a_short_sample_time_and_a_long_delay():
    # As h tends to 0, the error is that of a delay spread evenly over 0..h, and the aliases.
    plant, controller = replace(LAG, delay=2.0), tf([1, 1], [1, 2])
    coarse, fine = (stability_index(plant, controller, tustin(controller, h)) for h in (5e-3, 5e-5))
    assert fine == pytest.approx(coarse / 100, rel=0.01)


def test_below_one_only_for_stable_loops():
    rng, outcomes = np.random.default_rng(0), set()
    for seed in range(30):
        plant, controller, h = random_loop(
            seed, 1 + seed % 2, 1 + seed % 3 // 2, delay=seed % 4 / 30
        )
        K = zoh(controller, 3 * h)
        K = replace(K, D=K.D * rng.uniform(0.3, 3))
        index, stable = (
            stability_index(plant, controller, K),
            loop_radius(plant, K, plant.delay) < 1,
        )
        assert stable or index > 1
        outcomes.add((bool(stable), index < 1))
    assert len(outcomes) == 3


def test_a_missed_peak_cannot_certify_an_unstable_loop(monkeypatch):
    monkeypatch.setattr(indices, "norm", lambda *_: (0.5, None))
    assert stability_index(*SERVO, tustin(SERVO[1], 0.42)) >= 1


@pytest.mark.parametrize(
    ("plant", "controller", "discrete", "antialias"),
    [
        (LAG, PI, tustin(PI, 0.01), None),
        (*SERVO, tf([1, 0], [1, -1.5], 0.01), None),
        (SERVO[0], static(-1.0), static(1.0, 0.01), None),
        (replace(SERVO[0], delay=0.5), SERVO[1], tustin(SERVO[1], 0.01), None),
        (tf([1, 2], [2, 1]), tf([1], [1, 1]), zoh(tf([1], [1, 1]), 0.01), None),
        (*SERVO, tustin(SERVO[1], 0.01), tf([-50], [1, -50])),
    ],
    ids=["integrator", "unstable K", "wrong sign", "too late", "feedthrough", "unstable filter"],
)
def test_where_the_stability_index_does_not_apply(plant, controller, discrete, antialias):
    assert stability_index(plant, controller, discrete, antialias) is None


def test_a_filter_makes_it_apply_to_a_plant_with_feedthrough():
    plant, controller = tf([1, 2], [2, 1]), tf([1], [1, 1])
    K = zoh(controller, 0.1)
    expected = fast_sampled_index(plant, controller, K, FILTER, "stability", 32, ANGLES)
    assert stability_index(plant, controller, K, FILTER) == pytest.approx(expected, rel=0.01)


def test_the_operator_index_takes_the_analog_controllers_integrator_only():
    K = tustin(PI, 0.1)
    expected = fast_sampled_index(LAG, PI, K, FILTER, "operator", 32, ANGLES)
    assert operator_index(LAG, PI, K, FILTER) == pytest.approx(expected, rel=0.01)
    assert operator_index(LAG, static(4.0), K, FILTER) is None
    assert operator_index(LAG, PI, K) is None


def test_a_huge_loop_goes_without():
    plant = random_stable(np.random.default_rng(0), 40, 40, 40)
    gain = 1e-4 * np.eye(40)
    assert stability_index(plant, static(gain), static(gain, 0.01)) is None
