"""The bounds on which fixed-point scaling rests, against plain sums and closed forms."""

import numpy as np
import pytest
from support.models import random_stable

from zedloop.codegen.arithmetic.fixed.gains import joint_peak, peak_gains
from zedloop.codegen.arithmetic.fixed.stages import DoesNotFit, quantize
from zedloop.engine.discretize.classical import tustin

ONE, ZERO = np.ones((1, 1)), np.zeros((1, 1))


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_just_above_the_summed_impulse_response(seed):
    rng = np.random.default_rng(seed)
    model = tustin(random_stable(rng, *rng.integers(1, [7, 4, 4])), 0.1)
    summed, state = np.abs(model.D), model.B
    for _ in range(15_000):
        summed, state = summed + np.abs(model.C @ state), model.A @ state
    matrices = (model.delta_A, model.B, model.C, model.D)
    assert np.all(summed <= peak_gains(*matrices))
    assert np.all(peak_gains(*matrices) <= 1.25 * summed)
    assert np.all(summed.sum(axis=1) <= joint_peak(*matrices))


@pytest.mark.parametrize("rate", [1e-2, 1e-5, 1e-8])
def test_a_slow_pole_has_its_whole_tail_counted(rate):
    assert 1 <= peak_gains(-rate * ONE, ONE, ONE, ZERO) * rate <= 1.01


def test_an_integrator_is_bounded_only_for_a_time_or_if_nothing_reaches_it():
    assert peak_gains(ZERO, ONE, ONE, ZERO) == np.inf
    assert 5000 <= peak_gains(ZERO, ONE, ONE, ZERO, 5000) <= 5250
    B, C = np.array([[0.0], [1.0]]), np.ones((1, 2))
    assert peak_gains(np.diag([0, -0.5]), B, C, ZERO) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("accumulator", [32, 64])
def test_sums_fit_their_accumulator_in_exact_integers(accumulator):
    rng = np.random.default_rng(accumulator)
    rows = rng.normal(size=(200, 4)) * 10 ** rng.uniform(-6, 2, (200, 1))
    peaks = np.floor(2 ** (accumulator / 2 - 1) * rng.uniform(0.3, 1, 4))
    stage = quantize(rows, peaks, accumulator)
    for weights, shift in zip(stage.weights, stage.shifts.tolist(), strict=True):
        worst = sum(abs(int(w)) * int(p) for w, p in zip(weights, peaks, strict=True))
        assert worst + 2**shift < 2 ** (accumulator - 1)
    assert np.all(np.abs(stage.values - rows) <= 0.5 / 2.0 ** stage.shifts[:, None])
    with pytest.raises(DoesNotFit):
        quantize(np.full((1, 4), 2.0**40), peaks, accumulator)
