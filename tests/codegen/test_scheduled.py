from dataclasses import replace

import cffi
import numpy as np
import pytest
from support.c_code import STRICT, code_for, run, together
from support.lpv import (
    NAMES,
    REFERENCE,
    TRAJECTORIES,
    random_lfr,
    random_schedule,
    reference_model,
    relative_error,
    simulate,
    throttle,
    throttle_times,
)
from support.tools import need

from zedloop.codegen.arithmetic.floating.emitter import FloatEmitter
from zedloop.codegen.blocks.kernel import Locals
from zedloop.codegen.blocks.scheduled.dynamics import equations
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.passes import count_operations
from zedloop.engine.discretize.methods import SCHEDULED, discretize_lfr
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.lfr import checked_lfr
from zedloop.engine.models.scheduled.realize import from_matrices, from_pid
from zedloop.targets.runners.host import HostRunner, load_library

p, q = symbol("p"), symbol("q")
LIMITS = np.array([[-1.0, 1.0]])
TUNING = {"kp": (0.5, 10), "ki": (0, 20), "kd": (0, 0.2)}


def generated(model, T=1e-3, method="trapezoidal", degree=None, name="c", **options):
    return code_for(discretize_lfr(model, method, T, degree), name, **options)


def solve_operations(model):
    own, code = Locals(Interface("c", 1, 1, 1)), FloatEmitter("float32", False)
    sampled = discretize_lfr(model, "trapezoidal", 1e-3)
    step = equations(sampled, np.zeros(model.states, dtype=bool), own.inputs, own, code)
    return count_operations(step.solve).total


def tunable():
    return from_pid(*map(symbol, TUNING), 0.02, TUNING)


def needs_pivoting(unit=1.0):
    """The loop's diagonal entries are both zero at p = 0.5, but its determinant never is."""
    M = np.array([[-3, 1, -1, 1], [1, 2, 2, 1], [0.5, -2, 2, -1], [1, 1, 2, 0.5]])
    units = np.array([1, unit, 1, 1])
    return checked_lfr(1, [("p", 2)], M * units / units[:, None], {"p": (0, 1)})


# The engine's tests follow every trajectory. Here one model takes every method, and each other two.
@pytest.mark.parametrize(
    ("case", "name"),
    [
        (case, name)
        for case, name in TRAJECTORIES
        if not SCHEDULED[NAMES[name][0]].analysis_only
        and (case == "example" or NAMES[name][0] in ("trapezoidal", "adams-bashforth"))
    ],
)
def test_reference_trajectories(case, name):
    known = REFERENCE["trajectories"][case]
    code = generated(reference_model(case), known["T"], *NAMES[name], arithmetic="float64")
    y, status = HostRunner(code.source).run(known["u"], known["p"][:-1])
    assert relative_error(y, known["y"][name]) < 1e-9
    assert not status.any()


@pytest.mark.parametrize(("model", "fused"), [(throttle(), True), (reference_model("pid4"), False)])
def test_the_throttle_in_float32(model, fused):
    code, rng = generated(model, fused=fused), np.random.default_rng(0)
    assert solve_operations(model) <= 30
    assert "in a fixed order" in code.realization
    single, double = (HostRunner(c.source) for c in (code, generated(model, arithmetic="float64")))
    worst = 0
    for schedule in [*np.linspace(0, 1, 101), 0.309859, 0.3098591549295775, rng.random(2000)]:
        for u in (np.ones(2000), rng.uniform(-1, 1, 2000)):
            single.restart()
            double.restart()
            y, exact = (runner.run(u, schedule)[0] for runner in (single, double))
            worst = max(worst, relative_error(y, exact))
    assert worst < 2e-5
    assert code.rounding_error / 10 < worst < 1.5 * code.rounding_error


@pytest.mark.parametrize(
    ("method", "degree"), [("trapezoidal", None), ("pade", 2), ("adams-bashforth", None)]
)
def test_several_parameters_and_channels_stay_within_the_estimate(method, degree):
    rng = np.random.default_rng(len(method))
    model = random_lfr(rng)
    code = generated(model, 0.02, method, degree)
    u, schedule = rng.normal(size=(500, 2)), random_schedule(rng, model, 500)
    exact = simulate(model, method, 0.02, u, schedule, degree)
    assert relative_error(HostRunner(code.source).run(u, schedule)[0], exact) < code.rounding_error


@pytest.mark.parametrize(("method", "unit"), [("full-zoh", 1e6), ("pade", 1)])
def test_pivoting_where_no_fixed_order_is_safe(method, unit):
    model, schedule = needs_pivoting(unit), np.tile(np.linspace(0, 1, 65), 4)
    code, u = generated(model, 0.01, method), np.cos(np.arange(len(schedule)))
    assert "with pivoting" in code.realization
    exact = simulate(model, method, 0.01, u, schedule)
    assert relative_error(HostRunner(code.source).run(u, schedule)[0], exact) < 2e-6


def test_parameters_are_clamped_and_guarded():
    code = generated(from_matrices(-1 / p, 1, q, 1 / p, {"p": (0.1, 0.7), "q": (-1, 1)}), 0.01)
    given = np.array([[0.1, 1], [0.7, -1], [0, 0], [9, 0], [0.3, 2], [0.3, 0.5]])
    expected, _ = HostRunner(code.source).run(np.ones(6), np.clip(given, [0.1, -1], [0.7, 1]))
    runner = HostRunner(code.source)
    for point, y, status in zip(given, expected, [0, 0, 3, 3, 3, 0], strict=True):
        assert runner.step([1], point) == (y, status)
        for u, bad in (([1], [np.nan, 0]), ([1], [0.3, np.inf]), ([np.nan], point)):
            assert runner.step(u, bad) == (y, 1)


def test_growth_under_switching_is_reported_before_it_overflows():
    code = generated(reference_model("example"), 5e-3, "pade", 2, tolerance=1e-4, safe_output=[7.0])
    y, status = HostRunner(code.source).run(np.ones(1600), np.tile([-1] * 3 + [1] * 5, 200))
    assert np.isfinite(y).all()
    assert (y[-1, 0], status[-1]) == (7, 2)


def test_an_integrator_never_stalls():
    runner = HostRunner(generated(from_pid(0, 1 / p, 0, 0, {"p": (0.5, 2)})).source)
    runner.run(np.full(1000, 1000.0), [1.0])
    # Each step adds 5e-7, a hundredth of the state's last place.
    y = runner.run(np.full(200_000, 1e-3), [2.0])[0]
    assert y[-1, 0] - y[0, 0] == pytest.approx(0.1, rel=2e-3)


@pytest.mark.parametrize(
    ("model", "kp", "integral_time"),
    [
        (throttle(), lambda p: 35000, lambda p: throttle_times(p)[0]),
        (reference_model("pid4"), lambda p: 35000, lambda p: throttle_times(p)[0]),
        (from_matrices(0, 5, p, p, {"p": (0.01, 100)}), lambda p: p, lambda p: 0.2),
        (from_matrices(0, 5, p, p, {"p": (-3, -1)}), lambda p: p, lambda p: 0.2),
        (from_pid(2, 2 / p, 0, 0, {"p": (0.02, 2)}), lambda p: 2, lambda p: p),
    ],
)
def test_anti_windup_holds_the_integral_near_the_limit_across_the_box(model, kp, integral_time):
    code = generated(model, limits=LIMITS)
    assert not code.warnings
    for point in np.linspace(*model.ranges["p"], 12).tolist():
        error = 0.5 / kp(point)
        runner = HostRunner(code.source)
        assert runner.run(np.full(30_000, error), [point])[0][-1, 0] == 1
        # Back-calculation within a factor of two of the integral time leaves at most 1.5 stored.
        y = runner.run(np.full(5000, -0.5 * error), [point])[0][50:, 0]
        assert np.sum(y == 1) * 1e-3 <= 1.1 * integral_time(point)
        assert y[0] > -1 or integral_time(point) < 0.05


def test_a_derivative_kick_leaves_the_integral_alone():
    runs = [HostRunner(generated(throttle(), limits=each).source) for each in (LIMITS, None)]
    limited, free = (runner.run(np.full(20, 0.4 / 35000), [0.4])[0] for runner in runs)
    assert free[0, 0] > 1
    assert limited == pytest.approx(np.clip(free, -1, 1), abs=1e-6)


def test_gains_tuned_at_run_time():
    code = generated(tunable(), 0.01, limits=LIMITS)
    runner = HostRunner(code.source)
    # With the integral switched off, a spell at the limit must leave nothing behind.
    runner.run(np.full(500, 5.0), [2, 0, 0.1])
    assert runner.run(np.zeros(100), [2, 0, 0.1])[0][-1, 0] == pytest.approx(0, abs=1e-6)
    assert runner.run(np.full(100, 0.1), [2, 3, 0])[0][-1, 0] == pytest.approx(0.2 + 0.2985, 1e-5)
    runner.run(np.zeros(100), [2, 3, 0])
    held = runner.run(np.zeros(50), random_schedule(np.random.default_rng(0), tunable(), 50))[0]
    assert held == pytest.approx(0.3, rel=1e-5)
    for point in random_schedule(np.random.default_rng(1), tunable(), 20):
        runner.run(np.full(20_000, 0.5 / point[0]), point)
        assert runner.run(np.full(30, -1.5 / point[0]), point)[0][-1, 0] < 1


def test_anti_windup_that_cannot_cover_the_box_says_so():
    box = dict.fromkeys("abc", (0.001, 1))
    a, b, c = map(symbol, box)
    code = generated(from_matrices(0, 50, a * b * c, a * b * c, box), limits=LIMITS, tolerance=1)
    assert any("anti-windup is slow" in warning for warning in code.warnings)


def test_a_gain_that_changes_sign_is_never_corrected_the_wrong_way():
    code = generated(from_matrices(0, 5, p - 0.3, 1, {"p": (-1, 1)}), limits=LIMITS)
    assert any("reset" in warning for warning in code.warnings)
    runner = HostRunner(code.source)
    for point in np.linspace(-1, 1, 41):
        runner.restart()
        assert not runner.run(np.full(200_000, 2.0), [point])[1].any()


@pytest.mark.parametrize(
    ("model", "method", "holds"),
    [
        (throttle(), "trapezoidal", True),
        (reference_model("pid4"), "pade", True),
        (tunable(), "adams-bashforth", True),
        (from_matrices(0, 1, p, q, {"p": (1, 9), "q": (-1, 1)}), "full-zoh", True),
        (random_lfr(np.random.default_rng(5), outputs=1, inputs=1), "trapezoidal", False),
    ],
)
def test_reset_is_bumpless_at_every_point(model, method, holds):
    code, ffi = generated(model, method=method, arithmetic="float64"), cffi.FFI()
    assert not code.warnings
    ffi.cdef("""int c_reset(void *, double *, double *, double *);
                int c_step(void *, double *, double *, double *);""")
    library, state, out = (
        load_library(ffi, code.source.files),
        ffi.new("double[64]"),
        ffi.new("double *"),
    )
    for point in random_schedule(np.random.default_rng(0), model, 5).tolist():
        for error in (0.01, 0.0):
            assert library.c_reset(state, [error], point, [2.5]) == 0
            for _ in range(20 if holds and not error else 1):
                library.c_step(state, [error], point, out)
                assert out[0] == pytest.approx(2.5, rel=1e-9)


@pytest.fixture(scope="module")
def varied_sources():
    spare = {"p": (0, 1), "unused": (-1, 1)}
    both = np.array([[-1.0, np.inf], [-np.inf, np.inf]])
    dead = checked_lfr(1, [("p", 2)], [[-1, 0, 1, 1], [1, 0.5, 1, 1], [0] * 4, [1, 0, 1, 0]], spare)
    designs = [
        (throttle(), {"limits": LIMITS, "fused": True}),
        (tunable(), {"limits": LIMITS, "guard": False, "arithmetic": "float64"}),
        (needs_pivoting(), {"method": "pade", "degree": 2, "fused": True, "T": 0.01}),
        (random_lfr(np.random.default_rng(0)), {"limits": both, "safe_output": np.zeros(2)}),
        (from_matrices([], [], [], [[1 / (p + 1), 0], [0, 0]], spare), {"limits": both}),
        (from_pid(1, 2, 0, 0, spare), {"limits": LIMITS}),
        (dead, {"method": "polynomial"}),
    ]
    return [generated(m, name=f"c{k}", **options).source for k, (m, options) in enumerate(designs)]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_warnings(compiler, varied_sources, tmp_path):
    need(compiler)
    run(tmp_path, compiler, *STRICT, "-O1", "-c", together(tmp_path, *varied_sources))


def test_rounding_beyond_the_tolerance_is_refused():
    # The divisor is a difference of terms ten thousand times its size at p = 0.7.
    model = from_matrices(-1, 1, 1 / (p**2 - 1.4 * p + 0.4902), 0, {"p": (0, 1)})
    with pytest.raises(DesignError, match=r"at p = 0\.[67].*float64") as error:
        generated(model)
    assert error.value.key == "code.tolerance"
    code, schedule = generated(model, tolerance=1e-2), np.linspace(0.69, 0.71, 200, dtype="f4")
    exact = simulate(model, "trapezoidal", 1e-3, np.ones(200), schedule)
    found = relative_error(HostRunner(code.source).run(np.ones(200), schedule)[0], exact)
    assert 1e-5 < found < code.rounding_error


def test_the_estimate_covers_a_tone_at_the_sharpest_resonance():
    model, t = reference_model("example"), np.arange(5000) * 1e-3
    code, worst = generated(model, tolerance=1e-3), 0
    single, double = (HostRunner(c.source) for c in (code, generated(model, arithmetic="float64")))
    for point in np.linspace(0.97, 1, 16, dtype="f4"):
        single.restart()
        double.restart()
        u = np.sin(model.freeze([point]).poles().imag.max() * t)
        worst = max(worst, relative_error(single.run(u, point)[0], double.run(u, point)[0]))
    assert code.rounding_error / 5 < worst < code.rounding_error


def test_a_divisor_with_a_wide_range_loses_no_digits():
    model = from_pid(1 / p, 0.01, 1e-3, p, {"p": (1e-3, 10)})
    code, u = generated(model), np.random.default_rng(0).normal(size=100)
    for point in (1e-3, 0.1, 10):
        exact = simulate(model, "trapezoidal", 1e-3, u, np.full(100, point))
        assert relative_error(HostRunner(code.source).run(u, [point])[0], exact) < 5e-7


def test_refusals():
    model = reference_model("scalar")
    with pytest.raises(DesignError, match="no fixed-point code"):
        generated(model, arithmetic="q31")
    with pytest.raises(AssertionError, match="has not been discretised"):
        code_for(model)
    with pytest.raises(DesignError, match="overflow float32"):
        generated(from_matrices(-1, 1, 1e45 * p, 0, {"p": (0, 1)}))
    wider = replace(discretize_lfr(throttle(), "trapezoidal", 1e-3), ranges={"p": (0, 1.3)})
    with pytest.raises(DesignError, match=r"p = 1\.20041"):
        code_for(wider)
