import os
import shutil
import subprocess
import sys

import pytest
from support.designs import EXAMPLES, run_command

from zedloop.api.catalog import example_names
from zedloop.targets.toolchain import compilers

SPEED = EXAMPLES / "speed.toml"
REPORT_KEYS = {
    "controller": {"method", "order", "A", "B", "C", "D"},
    "discretization": {"error", "error_floor", "stability_index"},
    "delay_margin": {"continuous", "hsdma", "exact", "simulated"},
    "target": {"name", "instructions", "flash", "ram", "stack", "bit_exact"},
}


@pytest.mark.parametrize("example", example_names())
def test_every_example_passes_from_an_empty_folder(capsys, monkeypatch, tmp_path, example):
    monkeypatch.chdir(tmp_path)
    assert run_command(capsys, "init", example).status == 0
    ran = run_command(capsys, "check", f"{example}.toml", "--json")
    assert (ran.status, ran.err) == (0, "")
    assert ran.report["passed"] is True


def test_the_report_has_its_keys(capsys):
    report = run_command(capsys, "check", SPEED, "--json").report
    assert (report["format"], report["passed"], report["stable"]) == (1, True, True)
    for part, keys in REPORT_KEYS.items():
        assert keys <= set(report[part])
    assert {"name", "overshoot", "settling_time", "rms_error", "steady_state_error"} <= set(
        report["scenarios"][0]
    )
    assert report["requirements"][1] == {
        "name": "overshoot",
        "limit": 35,
        "value": report["scenarios"][0]["overshoot"],
        "passed": True,
    }


def test_an_unbounded_figure_is_the_word_inf(capsys):
    small = ["--set", "controller.tf=0.05", "--set", "plant.den=[1, 1]"]
    margins = run_command(capsys, "check", SPEED, "--json", *small).report["delay_margin"]
    assert margins["exact"] == margins["simulated"] == "inf"


def test_a_missed_requirement_exits_with_1(capsys):
    ran = run_command(capsys, "check", SPEED, "--set", "require.overshoot=10")
    assert ran.status == 1
    assert ["overshoot", "<=", "10%", "32.86%", "FAIL"] in [
        line.split() for line in ran.out.splitlines()
    ]


def test_generate_needs_no_compiler_and_check_says_what_to_install(capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    monkeypatch.setattr(compilers, "zig", lambda: None)
    ran = run_command(capsys, "generate", SPEED, "-o", tmp_path, "--json")
    assert ran.status == 0
    assert ran.report["delay_margin"]["simulated"] is None
    assert sorted(path.name for path in tmp_path.iterdir()) == ["speed.c", "speed.h"]
    ran = run_command(capsys, "check", SPEED)
    assert ran.status == 3
    assert "pip install ziglang" in ran.err


def test_cc_is_honoured(capsys, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    ran = run_command(capsys, "check", SPEED)
    assert ran.status == 3
    assert "no-such-compiler" in ran.err


def test_parallel_runs_share_a_cache_and_need_no_system_compiler(tmp_path):
    environment = {**os.environ, "PATH": "", "CC": "", "ZEDLOOP_CACHE": str(tmp_path)}
    command = [sys.executable, "-m", "zedloop", "check", SPEED]
    runs = [subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [run.wait() for run in runs] == [0, 0]
    built = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert all(path.is_file() for path in built)
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == built


def test_a_file_of_the_users_is_kept_unless_forced(capsys, tmp_path):
    (tmp_path / "speed.c").write_text("/* mine */")
    ran = run_command(capsys, "generate", SPEED, "-o", tmp_path)
    assert ran.status == 2
    assert "--force" in ran.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["/* mine */"]
    assert run_command(capsys, "generate", SPEED, "-o", tmp_path, "--force").status == 0
    first = (tmp_path / "speed.c").read_text()
    assert (
        run_command(capsys, "generate", SPEED, "-o", tmp_path, "--set", "sample_time=0.01").status
        == 0
    )
    assert (tmp_path / "speed.c").read_text() != first


def test_a_write_that_fails_leaves_the_old_files_whole(capsys, monkeypatch, tmp_path):
    run_command(capsys, "generate", SPEED, "-o", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    write = type(tmp_path).write_bytes

    def full_disk(path, data):
        write(path, data[:10] if "speed.c" in path.name else data)
        if "speed.c" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(tmp_path), "write_bytes", full_disk)
    ran = run_command(capsys, "generate", SPEED, "-o", tmp_path, "--set", "sample_time=0.01")
    assert (ran.status, "No space" in ran.err) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_init_keeps_an_edited_design(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "speed.toml").write_text("# mine")
    assert run_command(capsys, "init").status == 2
    assert (tmp_path / "speed.toml").read_text() == "# mine"
    assert "Did you mean throttle" in run_command(capsys, "init", "trottle").err


def test_a_default_check_leaves_the_heavy_imports_alone():
    script = f"import sys, zedloop; zedloop.check({str(SPEED)!r}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"control", "matplotlib", "scipy.signal", "scipy.optimize"} & set(
        loaded.stdout.split()
    )
