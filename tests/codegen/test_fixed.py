"""Fixed-point code, compiled and run against scipy."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.c_code import STRICT, run, write
from support.integer_code import (
    Program,
    errors,
    extremes,
    fixed,
    full_scale,
    response,
    state_signals,
    worst_case,
)
from support.models import random_stable
from support.tools import need

from zedloop.engine.discretize.classical import tustin
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import parallel, state_space, static
from zedloop.engine.models.zpk import from_entries, from_polynomials, from_zpk
from zedloop.targets.chips.chip import load_chip
from zedloop.targets.measure import first_difference, measure
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.toolchain.firmware import build_firmware

H = 0.02
RNG = np.random.default_rng(3)
CORNER = 2 * np.pi * 50
LOWPASS = tustin(from_polynomials([CORNER**2], [1, 2**0.5 * CORNER, CORNER**2]), 1 / 48e3)


def sampled(zeros, poles, gain):
    return tustin(from_zpk(zeros, poles, gain), H)


def pi(kp, ki):
    return from_polynomials([kp, ki], [1, 0])


def random_model(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, [7, 4, 4]) if seed % 2 else (rng.integers(1, 7), 1, 1)
    model = tustin(random_stable(rng, *sizes), 10 ** rng.uniform(-1.5, -0.5))
    return replace(model, D=model.D + rng.normal(size=model.D.shape) * (seed % 3 == 0))


# Each is a model, the output's range for an input's of 1, and the limits.
STABLE = {
    **{f"random{seed}": (random_model(seed), 1.0 + 3 * seed, None) for seed in range(6)},
    "lowpass": (LOWPASS, 1.0, None),
    "repeated": (sampled([], [-8] * 4, 8**4), 1.0, None),
    "gains": (static([[0.3, -1.7], [0, 0], [4, 0]], H), 2.0, None),
    "taps": (from_polynomials([0.2, 0, -0.5, 0.7], [1, 0, 0, 0], H), 1.0, (-0.3, 0.77)),
    "long_taps": (from_polynomials(RNG.normal(size=40) / 20, np.eye(40)[0], H), 1.0, None),
    "delayed": (replace(sampled([-2], [-7], 3), delay=3 * H), 4.0, None),
}
LARGE = parallel(
    random_stable(RNG, 33, 2, 2, speeds=(2, 30), damping=(0.3, 0.9)),
    state_space(np.zeros((2, 2)), RNG.normal(size=(2, 2)), np.eye(2)),
)
# The third integrator of this one repeats the first.
COUPLED = from_entries([[pi(2, 1), static(0.3)], [pi(0, 0.2), pi(1, 2)]])
HELD = {
    "pi": (tustin(pi(2, 5), H), 4.0, (-3.0, 3.0)),
    "pid": (sampled([-1, -3], [0, -40], 9), 12.0, (-2.0, 5.0)),
    "integrator": (from_zpk([], [1], 0.01, H), 1.0, None),
    "leaky": (sampled([-2], [-1e-3], 1), 2.0, None),
    "twice": (sampled([-1, -2], [0, 0], 2), 8.0, None),
    "resonant": (sampled([-2 + 5j, -2 - 5j], [6j, -6j], 1), 4.0, None),
    "unstable": (sampled([-1], [1, -30], 20), 8.0, None),
    "coupled": (tustin(COUPLED, H), 5.0, None),
    "large": (tustin(LARGE, H), 20.0, (-15.0, 15.0)),
}
CASES = STABLE | HELD
both = pytest.mark.parametrize("arithmetic", ["q15", "q31"])


@cache
def code(case, arithmetic):
    model, output_range, limits = CASES[case]
    return fixed(model, arithmetic, 1.0, output_range, f"{case}_{arithmetic}", limits=limits)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    every = [code(case, arithmetic) for case in CASES for arithmetic in ("q15", "q31")]
    return Program(tmp_path_factory.mktemp("fixed"), *every)


def within_bounds(program, case, arithmetic, counts):
    """The error seen over its bound, once both bounds have been checked."""
    (model, output_range, limits), generated = CASES[case], code(case, arithmetic)
    outputs, limits = program.run(generated, counts), limits or (-np.inf, np.inf)
    details = generated.fixed_point
    seen = errors(generated, model, counts, outputs, limits)
    assert np.all(seen <= details["error_bound"])
    own = errors(generated, generated.diagram.model, counts, outputs, limits)
    assert np.all(own <= details["arithmetic_bound"])
    assert max(details["error_bound"]) <= details["tolerance"] * output_range
    return (seen / details["error_bound"]).max()


@both
@pytest.mark.parametrize("case", STABLE)
def test_the_worst_inputs_stay_within_the_bounds(program, case, arithmetic):
    model, generated = CASES[case][0], code(case, arithmetic)
    worst = [
        worst_case(generated, 400, *models)
        for models in ([model], [model, generated.diagram.model])
    ]
    counts = np.vstack([*worst, extremes(generated, 200, np.random.default_rng(0))])
    within_bounds(program, case, arithmetic, counts)
    assert generated.fixed_point["error_bound_samples"] is None


@both
@pytest.mark.parametrize("case", HELD)
def test_lasting_modes_stay_within_the_bounds_until_they_saturate(program, case, arithmetic):
    (model, output_range, limits), generated = CASES[case], code(case, arithmetic)
    samples, top = (
        min(generated.fixed_point["error_bound_samples"] or 1000, 1000),
        2 ** int(arithmetic[1:]),
    )
    counts = np.rint(np.random.default_rng(0).uniform(-0.02, 0.03, (samples, model.inputs)) * top)
    room = np.abs(limits or output_range).min()
    counts = counts[np.maximum.accumulate(np.abs(response(model, counts / top)).max(1)) < room]
    assert len(counts) > 100
    within_bounds(program, case, arithmetic, counts)


@both
@pytest.mark.parametrize("case", CASES)
def test_no_input_or_reset_takes_a_state_past_its_headroom(program, case, arithmetic):
    generated, rng = code(case, arithmetic), np.random.default_rng(1)
    top, limits = full_scale(generated), CASES[case][2] or (-np.inf, np.inf)
    counts = np.tile(extremes(generated, 500, rng), (2, 1))
    ends = rng.choice([-top, top - 1], (30, generated.diagram.model.outputs))
    resets = dict(zip(rng.integers(2000, 4000, 30).tolist(), ends, strict=True))
    outputs, states = program.trace(generated, counts, resets)
    for described, peak in zip(state_signals(generated), np.abs(states).max(0), strict=True):
        bits = sum(map(int, described["format"][1:].split(".")))
        assert peak <= 2 ** (bits - described["headroom"])
    real = outputs * generated.source.interface.output_scales
    assert limits[0] <= real.min() < real.max() <= limits[1]


def test_a_slow_low_pass_settles_and_comes_to_rest(program):
    assert 0.3 < LOWPASS.D[0, 0] * 2**15 < 0.4
    for level in (32767, -32768, 20000, 100):
        outputs = program.run(code("lowpass", "q15"), np.repeat([level, 0], 8000))[:, 0]
        assert np.abs(outputs[6000:8000] - level).max() <= 1e-3 * abs(level)
        assert np.ptp(outputs[6000:8000]) <= 1
        assert not outputs[-2000:].any()
    assert code("lowpass", "q15").fixed_point["idle_bound"] == [0]


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_a_pi_integrates_one_bit(program, arithmetic, sign):
    generated, k = code("pi", arithmetic), np.arange(200_000)
    assert generated.fixed_point["arithmetic_bound_samples"] is None
    expected = sign * (2 + 5 * H * (k + 0.5)) / 4
    outputs = program.run(generated, np.full(len(k), sign))[:, 0]
    assert abs(expected[-1]) > 5000
    # In q31 the state is no longer than the output, and must reach further.
    assert np.abs(outputs - expected).max() <= {"q15": 1.5, "q31": 3}[arithmetic]


@pytest.mark.parametrize("case", ["pi", "leaky", "twice", "coupled", "large"])
def test_integrators_in_q15_are_exact_for_any_length_of_run(case):
    assert code(case, "q15").fixed_point["arithmetic_bound_samples"] is None


def test_a_bound_that_lasts_only_for_a_time_says_so():
    generated = code("unstable", "q15")
    assert f"{generated.fixed_point['error_bound_samples']} samples" in generated.warnings[0]
    assert not code("pi", "q15").warnings


@both
def test_a_p_controller_recovers_from_saturation_at_once(tmp_path, arithmetic):
    generated = fixed(static(2.5, H), arithmetic)
    top = full_scale(generated)
    outputs = Program(tmp_path, generated).run(generated, [top - 1] * 50 + [1000, -top, -4, 0])
    assert outputs[49:, 0].tolist() == [top - 1, 2500, -top, -10, 0]


@both
@pytest.mark.parametrize("case", ["pi", "pid", "integrator", "leaky", "twice"])
def test_the_output_leaves_its_limit_as_soon_as_the_error_turns(program, case, arithmetic):
    generated = code(case, arithmetic)
    half = full_scale(generated) // 2
    outputs = program.run(generated, np.repeat([half, -half // 8], [5000, 10]))[:, 0]
    assert outputs[4999] == outputs.max()
    assert outputs[-1] < outputs[4999]


@both
@pytest.mark.parametrize("case", [*HELD, "lowpass", "repeated", "delayed"])
def test_a_reset_is_bumpless(program, case, arithmetic):
    generated = code(case, arithmetic)
    top, (outputs, inputs) = full_scale(generated), generated.diagram.model.D.shape
    wanted = top // 20 * (-1) ** np.arange(outputs)
    found = program.run(generated, np.full((9, inputs), top // 30), {8: wanted})[-1]
    assert np.abs(found - wanted).max() <= generated.fixed_point["tolerance"] * top / 4


def test_the_report_says_how_far_the_poles_and_the_gain_moved():
    generated = code("lowpass", "q15")
    details, models = (
        json.loads(json.dumps(generated.fixed_point)),
        (LOWPASS, generated.diagram.model),
    )
    before, after = (np.sort_complex(np.linalg.eigvals(model.A)) for model in models)
    assert 0 < details["pole_shift"] == pytest.approx(np.abs(after - before).max(), rel=1e-3)
    gain = response(generated.diagram.model, np.ones(8000))[-1, 0]
    assert 0 < details["dc_gain_change"] == pytest.approx(abs(gain - 1), rel=1e-3)


def test_a_tighter_tolerance_widens_the_sums():
    loose, tight = (fixed(LOWPASS, tolerance=each).fixed_point for each in (1e-3, 5e-5))
    assert (loose["accumulator_bits"], tight["accumulator_bits"]) == (32, 64)


def test_an_impossible_tolerance_is_refused_with_what_would_work():
    with pytest.raises(DesignError, match='arithmetic = "q31"') as refusal:
        fixed(LOWPASS, tolerance=1e-6)
    assert refusal.value.key == "code.tolerance"
    assert fixed(LOWPASS, "q31", tolerance=1e-6).rounding_error <= 1e-6
    with pytest.raises(DesignError, match="floating point") as refusal:
        fixed(LOWPASS, tolerance=1e-12)
    assert "q31" not in refusal.value.remedy
    fixed(LOWPASS, tolerance=float(re.search(r"tolerance to ([^,]+)", refusal.value.remedy)[1]))


@pytest.mark.parametrize(
    ("gain", "options", "key"),
    [
        (1.0, {"input_range": 0.0}, "code.input_range"),
        (1.0, {"output_range": np.nan}, "code.output_range"),
        (1.0, {"limits": (2.0, 3.0)}, "code.output_range"),
        (1e15, {}, "code.arithmetic"),
    ],
)
def test_ranges_that_cannot_work_are_refused(gain, options, key):
    with pytest.raises(DesignError) as refusal:
        fixed(static(gain, H), **options)
    assert refusal.value.key == key


def test_a_limit_beyond_the_range_is_pointed_out():
    assert "output_range" in fixed(static(1.0, H), limits=(-1.0, 3.0)).warnings[0]
    assert not fixed(static(1.0, H), limits=(-1.0, 1.0)).warnings


@both
def test_the_header_converts_with_rounding_and_saturation(tmp_path, arithmetic):
    need("gcc")
    generated = fixed(static([[1, 1]], H), arithmetic, np.array([3.0, 50.0]), 64.0)
    top, values = full_scale(generated), ["1", "-1", "50", "-50", "1e30f", "-INFINITY", "NAN"]
    calls = "".join(f'printf("%ld ", (long)k_input1_to_raw({value}));' for value in values)
    calls += f'printf("%g", (double)k_output_to_real({top // 4}));'
    includes = '#include <math.h>\n#include <stdio.h>\n#include "k.h"\n'
    write(tmp_path, generated.source)
    (tmp_path / "main.c").write_text(f"{includes}int main(void) {{ {calls} }}\n")
    run(tmp_path, "gcc", "-fsanitize=undefined,float-cast-overflow", "main.c", "-o", "main")
    one, ends = round(top / 50), [top - 1, -top]
    assert list(map(int, run(tmp_path, "./main").split())) == [one, -one, *ends, *ends, 0, 16]


@pytest.mark.parametrize("compiler", [["clang"], ["avr-gcc", "-mmcu=atmega328p"]], ids=str)
def test_other_compilers_have_no_warnings(program, compiler):
    need(compiler[0])
    sources = [path.name for path in program.folder.glob("*_q*.c")]
    (program.folder / "all.c").write_text("".join(f'#include "{name}"\n' for name in sources))
    run(program.folder, *compiler, *STRICT, "-fsyntax-only", "all.c")


@pytest.mark.parametrize(
    ("case", "arithmetic"), [("random0", "q31"), ("random0", "q15"), ("long_taps", "q15")]
)
def test_a_chip_with_a_16_bit_int_gives_the_same_bits(case, arithmetic):
    need("avr-gcc", "simavr")
    source = code(case, arithmetic).source
    inputs = np.random.default_rng(0).uniform(-1, 1, 50)
    found = measure(build_firmware(source, load_chip("atmega328p")), inputs)
    assert first_difference(found, HostRunner(source)) is None
