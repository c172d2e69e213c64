"""The plugin, as a user's own run of pytest meets it."""

import re
import subprocess
import sys

from support.designs import EXAMPLES

import zedloop

TESTS = """
import pytest

def test_steps(zedloop_controller):
    one, other = zedloop_controller("speed.toml"), zedloop_controller("speed.toml")
    assert one.run([1.0] * 500)[0][-1] == pytest.approx(1.0, rel=1e-5)
    assert other.step(1.0)[0] == pytest.approx(42.6 / 14.9)
    one.restart()
    assert one.step(100.0) == (24.0, 0)

def test_crash(zedloop_controller):
    zedloop_controller("speed.toml", source="broken").step(1.0)
"""


def run_pytest(folder, *arguments):
    command = [sys.executable, "-m", "pytest", "-v", "-p", "no:cacheprovider", *arguments]
    out = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return dict(re.findall(r"(?m)^(\S+::.+?) (PASSED|FAILED|ERROR)", out)), out


def test_designs_become_tests_and_the_fixture_survives_a_crash(tmp_path):
    text = (EXAMPLES / "speed.toml").read_text()
    own = 'name = "a::b"\nrequire = { peak_effort = 1 }'
    (tmp_path / "speed.toml").write_text(text.replace('name = "step"', own))
    (tmp_path / "slip.toml").write_text(text.replace('"20 ms"', "20 ms"))
    (tmp_path / "test_mine.py").write_text(TESTS)
    code = zedloop.generate(tmp_path / "speed.toml", tmp_path / "broken").files[1]
    code.write_text(code.read_text().replace("return SPEED_OK;", "__builtin_trap();"))
    results, out = run_pytest(tmp_path)
    assert results == {
        "slip.toml::checks": "FAILED",
        "speed.toml::delay_margin": "PASSED",
        "speed.toml::overshoot": "PASSED",
        "speed.toml::a: :b.peak_effort": "FAILED",
        "speed.toml::checks": "PASSED",
        "test_mine.py::test_steps": "PASSED",
        "test_mine.py::test_crash": "FAILED",
    }
    for words in ("not valid TOML", "is 2.859, and must be <= 1", "speed_step crashed"):
        assert words in out
    (tmp_path / "pytest.ini").write_text("[pytest]\nzedloop_source = broken\n")
    assert list(run_pytest(tmp_path, "speed.toml")[0].values()) == ["FAILED"] * 4


def test_where_it_is_unused_it_collects_and_imports_nothing(tmp_path):
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "x"\n[tool.x]\nsample_time = 1\n')
    (tmp_path / "robot.toml").write_text('name = "robot"\n[controller]\nformat = "usb"\n')
    (tmp_path / "test_mine.py").write_text(
        "import sys\n"
        "def test_light():\n"
        "    loaded = {m for m in sys.modules if m.startswith(('zedloop', 'numpy', 'pydantic'))}\n"
        "    assert loaded == {'zedloop', 'zedloop.pytest_plugin'}\n"
    )
    assert run_pytest(tmp_path)[0] == {"test_mine.py::test_light": "PASSED"}


def test_the_fixture_runs_the_code_as_it_is_now_and_needs_no_scenario(zedloop_controller, tmp_path):
    def gain(value):
        scenario = {"reference": {"file": "absent.csv"}} if value == 1 else {}
        return zedloop.Design(sample_time=0.1, controller=value, scenario=scenario)

    design = gain(1)
    assert zedloop_controller(design).step(1.0)[0] == 1
    for value in (2, -5):
        zedloop.generate(gain(value), tmp_path)
        assert zedloop_controller(design, source=tmp_path).step(1.0)[0] == value
