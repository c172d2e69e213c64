"""A design is read once, and every verb takes it through the same pipeline to the same verdict."""

import pytest
from support.designs import EXAMPLES, only_methods, problem_of

import zedloop
from zedloop import pipeline
from zedloop.verify.problem import QUICK

DESIGN = """
name = "servo"
sample_time = 0.05
constants = { k = 1.0 }
controller = { num = { file = "num.csv" }, den = [0.139, 1] }
plant = { num = ["10 k"], den = { file = "den.csv" } }
scenario = { reference = { file = "reference.csv" }, duration = 8 }
code = { target = "chip.toml" }
sweep = { tolerances = { k = "10%" }, cases = 2 }
require = { overshoot = 45, delay_margin = 0.05 }
"""
FILES = {
    "num.csv": "0.416,1\n",
    "den.csv": "1,1,0\n",
    "reference.csv": "time,r\n0,0\n1,2\n",
    "chip.toml": 'base = "cortex-m4f"\n',
}


@pytest.fixture
def design(tmp_path):
    for name, text in {**FILES, "servo.toml": DESIGN}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "servo.toml"


@pytest.mark.parametrize(
    "verb",
    [
        zedloop.check,
        lambda design, **keys: zedloop.compare(design, [0.05, 0.02], **keys),
        lambda design, **keys: zedloop.sweep(design, jobs=1, **keys),
    ],
    ids=["check", "compare", "sweep"],
)
def test_no_file_is_needed_once_the_pipeline_has_started(design, verb, monkeypatch):
    only_methods(monkeypatch, "tustin")
    expected, discretized = verb(design).to_json(), pipeline.discretized

    def without_files(*arguments):
        for path in design.parent.iterdir():
            path.unlink()
        return discretized(*arguments)

    monkeypatch.setattr(pipeline, "discretized", without_files)
    assert verb(design).to_json() == expected
    assert not design.exists()


def test_each_verb_reads_the_scenarios_recording_again(design):
    loaded = zedloop.load(design, {"code.target": "host"})
    before = zedloop.check(loaded)["scenarios"][0]["peak_error"]
    design.with_name("reference.csv").write_text("time,r\n0,0\n1,4\n")
    assert zedloop.check(loaded)["scenarios"][0]["peak_error"] == pytest.approx(2 * before)


def test_a_verb_is_not_refused_for_a_table_that_it_does_not_use(design, tmp_path):
    loaded = zedloop.load(design, {"sweep.tolerances.k": "wide", "code.target": "host"})
    assert zedloop.check(loaded).passed
    assert zedloop.export(loaded.updated({"code.target": "z80"}), tmp_path / "k.json").exists()
    with pytest.raises(zedloop.DesignError, match="spread"):
        zedloop.sweep(loaded)


@pytest.mark.parametrize(
    ("overrides", "passed"),
    [
        ({}, True),
        ({"require.overshoot": 20}, False),
        ({"require.phase_margin": 60}, False),
        ({"plant.delay": 0.3}, False),
    ],
)
def test_all_verbs_give_the_same_verdict(overrides, passed, monkeypatch, tmp_path):
    only_methods(monkeypatch, "tustin")
    design = zedloop.load(EXAMPLES / "speed.toml", overrides)
    zedloop.generate(design, tmp_path)
    with (tmp_path / "speed.c").open("a") as file:
        file.write("/* Edited, so that it is judged as the user's own code. */\n")
    verdicts = {
        "check": zedloop.check(design).passed,
        "source": zedloop.check(design, source=tmp_path).passed,
        "compare": zedloop.compare(design)["methods"][0]["passed"],
        "sweep": zedloop.sweep(design, case=0).passed,
        "quick": pipeline.run(problem_of(design), QUICK).passed,
    }
    assert verdicts == dict.fromkeys(verdicts, passed)
