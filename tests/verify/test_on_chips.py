import pytest
from support import c_code
from support.designs import EXAMPLES, failures, problem_of, run_command
from support.qemu import board_program, running
from support.tools import need

import zedloop
from zedloop import pipeline
from zedloop.codegen.implementation import OwnCode
from zedloop.verify.problem import GENERATE, Scope

SPEED = EXAMPLES / "speed.toml"


def on(chip, **changes):
    return zedloop.load(SPEED, {"code.target": chip, **changes})


def test_a_chip_reports_its_costs_and_is_held_to_its_budgets():
    report = zedloop.check(on("cortex-m4f"))
    target = report["target"]
    assert report.passed
    assert target["bit_exact"] is True
    assert "zig" in target["compiler"]
    budgets = {name: target[name] for name in ("instructions", "flash", "ram", "stack")}
    assert zedloop.check(on("cortex-m4f", require=budgets)).passed
    tight = {name: budgets[name] - 1 for name in ("instructions", "flash", "ram")}
    assert failures(zedloop.check(on("cortex-m4f", require=tight))) == list(tight)


def test_a_cost_that_is_not_measured_does_not_pass():
    assert failures(zedloop.check(on("cortex-m4f", require={"cycles": 1000}))) == ["cycles"]
    with pytest.raises(zedloop.DesignError, match=r"code\.target"):
        zedloop.check(on("host", require={"instructions": 1000}))


def test_avr_counts_true_cycles():
    need("avr-gcc", "simavr")
    target = zedloop.check(on("atmega328p"))["target"]
    assert target["bit_exact"] is True
    assert target["cycles"] > target["instructions"]


def test_float64_in_software_draws_a_warning_with_its_cost():
    report = zedloop.check(on("cortex-m4f", **{"code.arithmetic": "float64"}))
    assert f"{report['target']['instructions']} instructions" in report["warnings"][0]


def test_code_that_computes_otherwise_on_the_chip_fails():
    problem = problem_of(on("cortex-m4f"))
    source = pipeline.run(problem, GENERATE).code.source
    text = source.files["speed.c"].replace(
        "in0 = in[0];", "in0 = in[0] * (sizeof(void *) == 4 ? 1.0000002f : 1.0f);"
    )
    own = OwnCode("src", "speed", {**source.files, "speed.c": text})
    result = pipeline.run(problem, Scope(own_code=own))
    assert [check.name for check in result.checks if not check.passed] == ["bit_exact"]


@pytest.mark.parametrize("example", ["speed", "throttle", "lowpass_q15"])
def test_the_self_test_passes_when_built(capsys, tmp_path, example):
    need("gcc")
    ran = run_command(
        capsys, "generate", EXAMPLES / f"{example}.toml", "-o", tmp_path, "--self-test", "--json"
    )
    name = ran.report["name"]
    main = f'#include "{name}_self_test.h"\nint main(void) {{ return {name}_self_test() != 0; }}'
    (tmp_path / "main.c").write_text(main)
    c_code.run(tmp_path, "gcc", "-std=c99", *map(str, tmp_path.glob("*.c")), "-lm", "-o", "program")
    c_code.run(tmp_path, "./program")


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--set", "sample_time=0.01"], 3)])
def test_a_board_in_the_loop_must_run_this_design(capsys, tmp_path, flags, status):
    run_command(capsys, "generate", SPEED, "-o", tmp_path, "--harness")
    files = {path.name: path.read_text() for path in tmp_path.iterdir()}
    program = board_program(files, "speed_harness.h", "speed_harness_run(get, put);")
    with running(program) as (port, _):
        ran = run_command(capsys, "check", SPEED, "--port", port, "--json", *flags)
    assert ran.status == status, ran.err
    if status == 0:
        assert ran.report["target"]["bit_exact"] is True
        assert ran.report["scenarios"][0]["overshoot"] == pytest.approx(32.86, abs=0.01)


def test_targets_lists_the_chips(capsys):
    chips = {
        chip["name"]: chip for chip in run_command(capsys, "targets", "--json").report["targets"]
    }
    assert len(chips) == 9
    assert chips["cortex-m4f"]["runs"]
    assert "rv32imfc" in run_command(capsys, "targets").out
