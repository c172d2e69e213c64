from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from support.c_code import code_for
from support.models import PAPER_CONTROLLER, random_stable
from support.oracles import respond

from zedloop.codegen.arithmetic.realization import realizations
from zedloop.codegen.blocks.floating import lowering as generator
from zedloop.engine.discretize.classical import tustin, zoh
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import state_space, static
from zedloop.engine.models.zpk import from_polynomials as tf
from zedloop.engine.models.zpk import from_zpk
from zedloop.targets.runners.host import HostRunner

SLOW_FILTER = tustin(from_zpk(*signal.butter(4, 2 * np.pi, analog=True, output="zpk")), 50e-6)


def compiled(model, **options):
    return HostRunner(code_for(model, **options).source)


def relative_error(model, inputs, **options):
    inputs = np.float32(inputs)
    exact = respond(model, inputs)
    error = compiled(model, **options).run(inputs)[0] - exact
    return np.max(np.abs(error).max(axis=0) / np.abs(exact).max(axis=0))


def slow_filter_error(**options):
    ones = np.ones(400_000)
    exact = signal.sosfilt(signal.butter(4, 1 / 10_000, output="sos"), ones)
    return np.abs(compiled(SLOW_FILTER, **options).run(ones)[0][:, 0] - exact).max()


def test_a_1_hz_filter_at_20_khz():
    assert slow_filter_error() < 1e-6


@pytest.mark.parametrize(
    ("form", "low", "high"),
    [("transposed sections", 0.1, np.inf), ("modal, delta form", 3e-5, 1e-3)],
)
def test_the_cheaper_forms_do_lose_that_filter(monkeypatch, form, low, high):
    only = [each for each in realizations(SLOW_FILTER) if each.form == form]
    only = [each for each in only if not each.compensated.any()]
    monkeypatch.setattr(generator, "realizations", lambda model: only)
    assert low < slow_filter_error(tolerance=1e9) < high


@pytest.mark.parametrize(("tolerance", "fused"), [(None, True), (0.5, False)])
def test_an_integrator_never_stalls(tolerance, fused):
    runner = compiled(zoh(tf([1, 1e-3], [1, 0]), 1e-4), tolerance=tolerance, fused=fused)
    runner.step([1e7])  # brings the integral to 1
    outputs = runner.run(np.full(2_000_000, 0.3))[0][:, 0]
    assert np.abs(outputs - (1.3 + 0.3e-7 * np.arange(2_000_000))).max() < 3e-7


def test_an_unstable_model_at_a_short_sample_time():
    outputs = compiled(zoh(from_zpk([], [-3, 1], 2), 0.001)).run(np.ones(6001))[0]
    assert outputs[-1, 0] == pytest.approx(np.exp(6) / 2 - 2 / 3, abs=5e-4)
    assert outputs[-1, 0] == pytest.approx(201.048, abs=5e-4)


AWKWARD = {
    "gain": static([[2.0, 0.0], [1.0, -1.0]], 0.1),
    "repeated": tustin(from_zpk([], [-1] * 8, 1), 0.01),
    "double integrator": tustin(tf([1, 2, 1], [1, 0, 0]), 0.01),
    "resonant": tustin(tf([1, 100, 314**2], [1, 0, 314**2]), 1e-4),
    "order 20": tustin(from_zpk(*signal.butter(20, 1, analog=True, output="zpk")), 0.05),
    "fir": tf(signal.firwin(101, 0.2), [1] + [0] * 100, 1.0),
    "narrow band": tustin(
        from_zpk(*signal.butter(4, [300, 325], "bandpass", analog=True, output="zpk")), 1e-4
    ),
    "comb": tf([0.5], [1, *[0] * 63, -0.9], 1.0),
    "delay": zoh(replace(tf([10], [1, 3, 10]), delay=2.55), 0.1),
    "companion": tustin(state_space(*signal.tf2ss([3, 1], np.poly([0, -1, -40, -900]))), 1e-3),
    "hidden mode": state_space(np.diag([0.5, 0.5, 0.9]), [1, 1, 0], [1, 0, 1], 0, 1.0),
}


@pytest.mark.parametrize(
    ("name", "arithmetic", "tolerance"),
    [(name, "float32", 1e-5) for name in AWKWARD]
    + [(name, "float64", 1e-10) for name in ("repeated", "resonant", "order 20", "companion")],
)
def test_awkward_models(name, arithmetic, tolerance):
    model = AWKWARD[name]
    inputs = 1 + np.random.default_rng(0).normal(size=(1500, model.inputs))
    assert relative_error(model, inputs, arithmetic=arithmetic) < tolerance


@pytest.mark.parametrize("seed", range(8))
def test_random_models_keep_within_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 3, size=2)
    model = random_stable(rng, (1, 2, 3, 4, 6, 6, 12, 40)[seed], m, p)
    model = tustin(replace(model, D=rng.normal(size=(p, m))), 10 ** rng.uniform(-3, -0.5))
    noise = rng.normal(size=(2000, m))
    inputs = np.vstack(
        [np.ones((6000, m)) * np.eye(m)[0], noise, np.sin(noise.cumsum(axis=0) / 50)]
    )
    assert relative_error(model, inputs, fused=bool(seed % 2)) < 1e-5


def test_float64_is_not_blamed_for_an_integrator_that_the_model_itself_blurs():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(6, 6))
    A = T @ np.diag([0, -1, -3, -10, -30, -90]) @ np.linalg.inv(T)
    for h in (1e-2, 1e-3, 1e-4):
        model = tustin(state_space(A, np.ones(6), np.ones(6), 0), h)
        assert not code_for(model, arithmetic="float64").warnings
    assert relative_error(model, np.ones(5000), arithmetic="float64") < 1e-10


def test_a_looser_tolerance_buys_cheaper_code():
    counts = [
        code_for(SLOW_FILTER, tolerance=tolerance).operations.total for tolerance in (1e-5, 1e-2)
    ]
    assert counts[0] > counts[1]


def test_a_filter_takes_one_product_for_each_free_coefficient():
    model = from_zpk(
        [0.3 + 0.5j, 0.3 - 0.5j, -0.2, 0.6], signal.butter(4, 0.3, output="zpk")[1], 3, 1
    )
    assert code_for(model).operations.multiplications == 9


def test_a_tolerance_that_nothing_meets():
    with pytest.raises(DesignError, match=r"code\.tolerance.*float64"):
        code_for(SLOW_FILTER, tolerance=1e-9)
    with pytest.raises(DesignError, match="overflow float32"):
        code_for(static(1e40, 1.0))


def test_large_models_become_loops():
    model = tustin(random_stable(np.random.default_rng(1), 80, 3, 2), 0.1)
    text = code_for(model).source.files["unit.c"]
    assert "static const float unit_output_weights[2]" in text
    assert text[text.index("unit_init") :].count("\n") < 150


def test_the_same_design_gives_the_same_bytes():
    first, second = (code_for(tustin(PAPER_CONTROLLER, 0.02)) for _ in range(2))
    assert first.source.files == second.source.files
