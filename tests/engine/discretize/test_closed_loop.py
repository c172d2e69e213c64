from dataclasses import replace

import numpy as np
import pytest
from support.oracles import loop_radius, respond, transfer
from support.sampled import (
    FIGURES,
    FLEXIBLE,
    SERVO,
    fast_sampled_index,
    operator_index,
    random_loop,
    step_responses,
    tf,
)

from zedloop.engine.analysis.margins import exact_delay_margin
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.closed_loop.design import closed_loop
from zedloop.engine.discretize.closed_loop.indices import stability_index
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace, diagonal, parallel, series, static
from zedloop.engine.models.zpk import from_entries

FILTER = tf([50], [1, 50])
LAG, PI, PID = tf([1], [1, 3, 2]), tf([4, 5], [1, 0]), tf([2, 8, 6], [0.05, 1, 0])


def stabilises(plant, K):
    return loop_radius(plant, K, plant.delay) < 1


def simulated_value(plant, controller, K, horizon, **options):
    time, analog, sampled = step_responses(plant, controller, K, 6 * horizon, **options)
    squares = ((analog - sampled) ** 2).sum(axis=(1, 2)) * np.exp(-time / horizon)
    return np.sqrt(np.trapezoid(squares, time) / horizon / plant.outputs)


@pytest.mark.parametrize(
    ("h", "best"),
    [(0.0157, 0.0259), (0.0785, 0.1291), (0.157, 0.2610), (0.314, 0.6822), (0.42, 0.9435)],
)
def test_stability_reaches_the_first_order_optimum_and_its_bounds(h, best):
    fit, known = closed_loop(*SERVO, h, 1, "stability"), FIGURES["servo"][str(h)]
    assert fit.controller.states == 1
    assert fit.value == pytest.approx(best, rel=0.02)
    assert fit.value == pytest.approx(stability_index(*SERVO, fit.controller))
    assert fit.bounds.parrott == pytest.approx(known["parrott"], rel=3e-3)
    assert fit.bounds.causal == pytest.approx(known["causal"], rel=3e-3)
    # The best controllers lie on the bound, which is as exact as the index: 1e-4.
    assert fit.bounds.highest <= 1.0001 * min(other["Js"] for other in known["controllers"])


@pytest.mark.parametrize(("order", "best"), [(2, 0.343), (3, 0.223), (4, 0.174)])
def test_stability_reduces_the_flexible_controller(order, best):
    assert not stabilises(FLEXIBLE[0], tustin(FLEXIBLE[1], 2.0))
    fit = closed_loop(*FLEXIBLE, 2.0, order, "stability")
    assert fit.controller.states == order
    assert stability_index(*FLEXIBLE, fit.controller) == pytest.approx(best, rel=0.02)
    assert fit.bounds.causal == pytest.approx(FIGURES["flexible"]["causal"], rel=5e-3)
    assert stabilises(FLEXIBLE[0], fit.controller)


def test_too_low_an_order_has_a_bound_of_its_own():
    fit = closed_loop(*SERVO, 0.05, 0, "stability")
    gains = np.linspace(0.2, 3, 15)
    best = min(stability_index(*SERVO, static(gain, 0.05)) for gain in gains)
    assert 1.2 * fit.bounds.causal < fit.bounds.of_order < fit.value <= best


@pytest.mark.parametrize(("h", "best"), [(0.157, 0.00558), (0.314, 0.0196), (0.42, 0.0439)])
def test_response_matches_the_servo(h, best):
    _, analog, sampled = step_responses(*SERVO, closed_loop(*SERVO, h).controller, 8, N=40)
    assert np.sqrt(np.mean((analog - sampled)[:, 0, 0] ** 2)) == pytest.approx(best, rel=0.15)


def test_the_servo_at_a_seventh_of_the_sample_rate():
    fit = closed_loop(*SERVO, 0.314)
    assert step_responses(*SERVO, fit.controller, 8, N=40)[2].max() < 1.35
    assert exact_delay_margin(SERVO[0], fit.controller).common > 0.25
    assert fit.dc_gain_ratio == pytest.approx(transfer(fit.controller, 1)[0, 0], abs=1e-5)
    assert any("DC gain is 0.39" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("plant", "controller", "options"),
    [
        (*SERVO, {"antialias": tf([20], [1, 20]), "load": 0.5}),
        (replace(LAG, delay=0.23), PID, {"load": 2.0}),
        (LAG, replace(PI, delay=0.23), {"load": 1.0}),
        (*random_loop(1, 2, 2)[:2], {"load": 1.0}),
    ],
    ids=["filter", "plant delay", "controller delay", "two channels"],
)
def test_the_value_of_response_is_what_a_simulation_gives(plant, controller, options):
    fit = closed_loop(plant, controller, 0.1, **options)
    expected = simulated_value(plant, controller, fit.controller, fit.horizon, **options)
    assert fit.value == pytest.approx(expected, rel=0.01)
    assert fit.controller.delay_samples == int(controller.delay / 0.1)


def test_a_load_scenario_buys_load_rejection():
    def load_error(load):
        K = closed_loop(*SERVO, 0.157, load=load).controller
        _, analog, sampled = step_responses(*SERVO, K, 8, load=1.0)
        return np.abs(analog - sampled)[:, 0, 1].max()

    assert load_error(1.0) < load_error(0.0) / 3


@pytest.mark.parametrize("seed", range(6))
def test_never_worse_than_tustin(seed):
    channels = 1 + (seed == 5)
    plant, controller, h = random_loop(seed + 10, channels, channels, integrator=seed == 4)
    while not stabilises(plant, tustin(controller, h)):
        h /= 2
    K, smooth = tustin(controller, h), diagonal(FILTER, channels)
    fit = closed_loop(plant, controller, h)
    ours, theirs = (
        np.subtract(*step_responses(plant, controller, one, min(fit.horizon, 300 * h), N=4)[1:])
        for one in (fit.controller, K)
    )
    assert np.linalg.norm(ours) < np.linalg.norm(theirs)
    assert stabilises(plant, fit.controller)
    for objective, index, antialias in (
        ("stability", stability_index, None),
        ("operator", operator_index, smooth),
    ):
        sensed = series(plant, antialias) if antialias else plant
        fit = closed_loop(plant, controller, h, objective=objective, antialias=antialias)
        assert stabilises(sensed, fit.controller)
        assert fit.value >= fit.bounds.highest * (1 - 1e-3)
        theirs = index(plant, controller, K, antialias)
        if theirs is not None and stabilises(sensed, K):
            assert index(plant, controller, fit.controller, antialias) <= theirs * (1 + 1e-9)


def test_operator_against_fast_sampling():
    fit = closed_loop(*SERVO, 0.42, objective="operator", antialias=FILTER)
    angles = np.geomspace(1e-3, np.pi, 200)
    expected = fast_sampled_index(*SERVO, fit.controller, FILTER, "operator", 32, angles)
    assert fit.value == pytest.approx(expected, rel=0.01)
    assert fit.value < 1.1 * fit.bounds.highest
    assert stabilises(series(SERVO[0], FILTER), fit.controller)


@pytest.mark.parametrize("objective", ["response", "stability", "operator"])
@pytest.mark.parametrize(
    ("plant", "controller", "h", "kept"),
    [
        (replace(LAG, delay=0.13), PID, 0.1, [0]),
        (LAG, tf([4, 5, 1], [1, 0, 0]), 0.1, [0, 0]),
        (LAG, parallel(PI, tf([1, -1], [1, 0, 4])), 0.1, [0, 2j, -2j]),
        (tf([1, -1], [1, -2, 0]), tf([29, -3], [1, -21]), 0.005, [21]),
    ],
    ids=["PID", "two integrators", "resonant", "unstable"],
)
def test_poles_that_do_not_decay_are_kept(plant, controller, h, kept, objective):
    quick = tf([5 / h], [1, 5 / h])
    K = closed_loop(plant, controller, h, objective=objective, antialias=quick).controller
    assert stabilises(series(plant, quick), K)
    assert np.sum(K.poles() == 1) == kept.count(0)
    for pole in kept:
        assert np.abs(K.poles() - np.exp(pole * h)).min() < 1e-12


def test_an_integrator_hidden_in_dense_matrices_lands_exactly_on_one():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    C = tf([4, 5, 1], [0.02, 1, 0, 0])
    dense = StateSpace(Q @ C.A @ Q.T, Q @ C.B, C.C @ Q.T, C.D)
    assert np.sum(closed_loop(LAG, dense, 0.1, 2).controller.poles() == 1) == 2


@pytest.mark.parametrize("objective", ["response", "stability"])
def test_preserve_dc(objective):
    fit = closed_loop(*SERVO, 0.157, objective=objective, preserve_dc=True)
    assert transfer(fit.controller, 1) == pytest.approx(1, rel=1e-12)
    assert fit.dc_gain_ratio == 1
    assert not any("DC" in warning for warning in fit.warnings)


def test_preserve_dc_pins_an_integral_gain_beside_a_dc_gain():
    zero = static(0.0)
    plant = from_entries([[LAG, tf([0.1], [1, 1])], [zero, SERVO[0]]])
    controller = from_entries([[PI, zero], [zero, SERVO[1]]])
    K = transfer(closed_loop(plant, controller, 0.1, preserve_dc=True).controller, 1 + 1e-7)
    assert [K[0, 0] * 1e-7 / 0.1, K[1, 1]] == pytest.approx([5, 1], rel=1e-5)


def test_a_long_delay_at_twenty_kilohertz():
    plant, controller = replace(LAG, delay=3.0), tf([0.5, 0.3], [0.1, 1, 0])
    fit = closed_loop(plant, controller, 5e-5)
    assert fit.value < 1e-6
    assert transfer(fit.controller, np.exp(5e-5j)) == pytest.approx(
        transfer(controller, 1j), rel=1e-3
    )


def test_spare_order_brings_no_ringing_and_survives_float32():
    K = closed_loop(*SERVO, 0.0157, order=4).controller
    output = respond(K, np.ones(600))[:, 0]
    # The analog controller's step response falls steadily from 3 to 1.
    assert np.abs(np.diff(output)).sum() < 2 * 2
    rounded = StateSpace(
        *(M.astype(np.float32).astype(float) for M in (K.A, K.B, K.C, K.D)), 0.0157
    )
    assert respond(rounded, np.ones(600))[:, 0] == pytest.approx(output, abs=3e-5)


def test_an_unstable_plant_beyond_the_reach_of_tustin():
    plant, controller = tf([1], [1, 0, -1]), tf([20, 30], [1, 8])
    assert not stabilises(plant, tustin(controller, 0.8))
    assert stabilises(plant, closed_loop(plant, controller, 0.8).controller)


def test_the_result_is_repeatable_and_progress_runs_to_the_end():
    fractions = []
    first = closed_loop(*SERVO, 0.2, 2, progress=fractions.append).controller
    second = closed_loop(*SERVO, 0.2, 2).controller
    assert all(np.array_equal(getattr(first, M), getattr(second, M)) for M in "ABCD")
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


def test_an_index_above_one_is_not_passed_off_as_a_certificate():
    fit = closed_loop(*SERVO, 1.0, objective="stability")
    assert fit.value > 1
    assert stabilises(SERVO[0], fit.controller)
    assert any("certifies nothing" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("arguments", "key", "remedy"),
    [
        ((None, PI, 0.1), "plant", r"Add a \[plant\]"),
        ((SERVO[0], static(-1.0), 0.1), "controller", "sign"),
        ((replace(SERVO[0], delay=0.5), SERVO[1], 0.1), "controller", "delay"),
        ((*SERVO, 0.1, 1, "operator"), "antialias", "low-pass"),
        ((*SERVO, 0.1, 1, "operator", False, tf([1, 50], [2, 50])), "antialias", "low-pass"),
        ((tf([1, 2], [2, 1]), PI, 0.1), "antialias", "plant.delay"),
        ((tf([1], [1, 0, -1]), tf([20, 30], [1, 8]), 0.1, 0), "sample_time", "raise"),
        ((tf([1], [1, 0, -1]), tf([20, 30], [1, 8]), 5.0), "sample_time", "Shorten"),
        ((LAG, PID, 0.1, 0), "discretize.order", "Give an order of at least 1"),
        ((*SERVO, 0.1, 500), "discretize.order", "lower order"),
        ((LAG, parallel(PI, tf([1, -1], [1, 0, 4])), 2.0), "sample_time", "shorter than 1.57"),
    ],
)
def test_refusals_say_what_to_change(arguments, key, remedy):
    with pytest.raises(DesignError, match=remedy) as refusal:
        closed_loop(*arguments)
    assert refusal.value.key == key


def test_an_output_with_no_integrator_does_not_distort_the_gain_ratio():
    plant = from_entries([[tf([1], [1, 1]), tf([2], [1, 3])]])
    controller = from_entries([[tf([2], [1, 0.1])], [tf([1, 1], [1, 0])]])
    assert closed_loop(plant, controller, 0.2).dc_gain_ratio == pytest.approx(1, abs=0.2)
    assert closed_loop(plant, controller, 0.2, preserve_dc=True).dc_gain_ratio == 1
