from dataclasses import replace

import control
import mpmath
import numpy as np
import pytest
from scipy import signal
from support.models import CLASSICAL, random_stable
from support.oracles import respond, transfer

from zedloop.engine.discretize.classical import gbt, matched, tustin, zoh
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.modes import modal_parts, split
from zedloop.engine.models.state_space import absorb_delay, state_space, static
from zedloop.engine.models.zpk import delta_zpk, from_entries, from_zpk
from zedloop.engine.models.zpk import from_polynomials as tf

Z = 0.3 + 1.1j


@pytest.mark.parametrize(
    ("method", "theirs", "options"),
    [
        ("zoh", "zoh", {}),
        ("foh", "foh", {}),
        ("impulse", "impulse", {}),
        ("tustin", "bilinear", {}),
        ("forward-euler", "euler", {}),
        ("backward-euler", "backward_diff", {}),
        ("gbt", "gbt", {"alpha": 0.3}),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_against_scipy(method, theirs, options, seed):
    model = random_stable(np.random.default_rng(seed), 5, 2, 3)
    model = replace(model, D=np.full((3, 2), float(method != "impulse")))
    expected = signal.cont2discrete((model.A, model.B, model.C, model.D), 0.2, theirs, **options)
    ours = CLASSICAL[method](model, 0.2, **options)
    assert transfer(ours, Z) == pytest.approx(transfer(state_space(*expected), Z))


@pytest.mark.parametrize(
    ("num", "den", "h", "gain", "zero", "pole"),
    [
        ([1, 2], [1, 3], 0.1, 0.953211, 0.818731, 0.740818),
        ([2, 5], [1, 0], 0.01, 2.025104, 0.975310, 1),
    ],
)
def test_matched(num, den, h, gain, zero, pole):
    value = transfer(matched(tf(num, den), h), Z)[0, 0]
    assert value == pytest.approx(gain * (Z - zero) / (Z - pole), rel=2e-6)


def test_matched_keeps_the_low_frequency_gain_of_every_entry():
    model = from_entries([[tf([1, 0], [1, 3, 3, 1]), tf([2], [1, 1, 0])], [static(0), static(3)]])
    ours, exact = Response(matched(model, 0.1))([1e-4]), Response(model)([1e-4])
    assert ours == pytest.approx(exact, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("method", CLASSICAL)
def test_a_constant_has_no_states(method):
    result = CLASSICAL[method](tf([2], [1]), 0.1)
    assert (result.states, result.D[0, 0]) == (0, 2)


def test_a_double_integrator():
    result = zoh(state_space([[0, 1], [0, 0]], [0, 1], [1, 0]), 1)
    assert result.B[:, 0] == pytest.approx([0.5, 1])


def test_a_row_of_transfer_functions():
    result = zoh(from_entries([[tf([1], [1, 1]), tf([1], [1, 2])]]), 0.1)
    expected = [(1 - np.exp(-0.1 * a)) / a / (Z - np.exp(-0.1 * a)) for a in (1, 2)]
    assert transfer(result, Z)[0] == pytest.approx(expected)


def test_entries_share_their_integrator():
    entries = [
        [tf([2, 1], [1, 0]), tf([3], [1, 1000, 0])],
        [tf([4, 2], [1, 0]), tf([6], [1, 1000, 0])],
    ]
    model = from_entries(entries)
    assert model.states == 2
    expected = [[transfer(entry, Z)[0, 0] for entry in row] for row in entries]
    assert transfer(model, Z) == pytest.approx(np.array(expected))


def test_entries_that_are_all_integrators_share_them_too():
    entries = [[tf([2, 1], [1, 0]), static(0.3)], [tf([0.2], [1, 0]), tf([1, 2], [1, 0])]]
    assert from_entries(entries).states == 2


def test_prewarp():
    lag = tf([1], [1, 1])
    assert transfer(tustin(lag, 0.1, 0), Z)[0, 0] == pytest.approx(1 / (20 * (Z - 1) / (Z + 1) + 1))
    assert transfer(tustin(lag, 0.1, 20), np.exp(2j))[0, 0] == pytest.approx(1 / (1 + 20j))
    with pytest.raises(DesignError, match=r"prewarp.*Nyquist"):
        tustin(lag, 0.1, 40)


def test_refusals():
    with pytest.raises(DesignError, match=r"improper.*derivative filter"):
        tf([1, 1, 1], [1, 0])
    with pytest.raises(DesignError, match="infinity"):
        tustin(tf([1], [1, -20]), 0.1)
    with pytest.raises(DesignError, match="alpha"):
        gbt(static(1), 0.1, 2)
    with pytest.raises(DesignError, match="conjugate"):
        from_zpk([], [-1 + 2j], 1)


def test_zoh_with_a_fractional_delay():
    result = absorb_delay(zoh(replace(tf([10], [1, 3, 10]), delay=0.25), 0.1))
    expected = np.polyval([0.01187, 0.06408, 0.009721], Z) / np.polyval([1, -1.655, 0.7408], Z)
    assert transfer(result, Z)[0, 0] == pytest.approx(expected / Z**3, rel=5e-4)
    late = np.maximum(np.arange(40) * 0.1 - 0.25, 0)
    step = signal.step(([10], [1, 3, 10]), T=np.arange(80) * 0.05)[1][
        np.rint(late / 0.05).astype(int)
    ]
    assert respond(result, np.ones(40))[:, 0] == pytest.approx(step)


@pytest.mark.parametrize("delay", [0.03, 0.1, 0.17, 0.3, 0.349, 2.26])
def test_other_methods_delay_by_whole_samples_and_an_all_pass(delay):
    result = tustin(replace(static(1), delay=delay), 0.1)
    assert result.states <= 3
    assert np.all(np.abs(result.poles()) < 1)
    assert np.abs(Response(result)([1, 15, 30])) == pytest.approx(1)
    assert Response(result)([0.5])[0, 0, 0] == pytest.approx(np.exp(-0.5j * delay), abs=1e-5)


def test_high_order_at_a_short_sample_time():
    zeros, poles, gain = signal.cheby2(14, 60, 10, analog=True, output="zpk")
    s = mpmath.mpc(0, 2e5 * mpmath.tan(mpmath.mpf(7e-5) / 2))
    expected = gain * mpmath.fprod(s - z for z in zeros) / mpmath.fprod(s - p for p in poles)
    ours = Response(tustin(from_zpk(zeros, poles, gain), 1e-5))([7.0])[0, 0, 0]
    assert ours == pytest.approx(complex(expected), rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_roots_and_modes_give_the_model_back(seed):
    rng = np.random.default_rng(seed)
    zeros = random_stable(rng, rng.integers(1, 5)).poles() * rng.choice([-1, 1])
    poles = np.append(random_stable(rng, rng.integers(4, 8)).poles(), [0, -2, -2])
    model = from_zpk(zeros, poles, 3.0)
    expected = control.zpk(zeros, poles, 3.0)(Z)
    assert transfer(model, Z)[0, 0] == pytest.approx(expected)
    assert transfer(from_zpk(*delta_zpk(model)), Z)[0, 0] == pytest.approx(expected)
    halves = split(model, lambda each: each.real > -0.01)[:2]
    for parts in (halves, modal_parts(model, 1e3)):
        assert sum(transfer(part, Z)[0, 0] for part in parts) == pytest.approx(expected)
