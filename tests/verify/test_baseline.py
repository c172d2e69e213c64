import json

import pytest
from support.designs import EXAMPLES, failures, run_command

import zedloop

SPEED = EXAMPLES / "speed.toml"
# A report of the first release, with only the keys that it promised.
SAVED = {
    "format": 1,
    "passed": True,
    "delay_margin": {"continuous": 0.182, "hsdma": 0.182, "exact": 0.172, "simulated": 0.172},
    "target": {"name": "host", "instructions": None, "flash": None, "ram": None, "stack": None},
}


def save(tmp_path, report):
    (tmp_path / "baseline.json").write_text(json.dumps(report))
    return tmp_path / "baseline.json"


@pytest.mark.parametrize(
    ("allowance", "passed"),
    [
        ((), False),
        ("5%", False),
        ("6.5%", True),
        (["50%", "delay_margin=9 ms"], False),
        ("delay_margin=11ms", True),
    ],
)
def test_ten_milliseconds_less_margin(tmp_path, allowance, passed):
    later = zedloop.load(SPEED, {"plant.delay": "15 ms", "require": None})
    report = zedloop.check(later, baseline=save(tmp_path, SAVED), allowance=allowance)
    assert failures(report) == ["baseline.delay_margin"] * (not passed)
    assert report.passed is passed


def test_costs_may_fall_but_not_rise(tmp_path):
    bare, guarded = (
        zedloop.load(SPEED, {"code.target": "cortex-m4f", "code.guard": guard})
        for guard in (False, True)
    )
    saved = save(tmp_path, json.loads(zedloop.check(bare).to_json()))
    worse = zedloop.check(guarded, baseline=saved)
    assert {"baseline.flash", "baseline.instructions"} <= set(failures(worse))
    assert zedloop.check(bare, baseline=save(tmp_path, json.loads(worse.to_json())), allowance="0%")


def test_an_unbounded_margin_that_becomes_finite_is_worse(tmp_path):
    saved = save(tmp_path, SAVED | {"delay_margin": {"exact": "inf", "simulated": "inf"}})
    assert not zedloop.check(SPEED, baseline=saved, allowance="100%")


@pytest.mark.parametrize(
    ("saved", "allowance", "told"),
    [
        (SAVED | {"name": "other"}, "1%", "no report of speed"),
        (SAVED | {"target": {"name": "cortex-m3"}}, "1%", "only on cortex-m3"),
        ([SAVED, SAVED], "1%", "more than one"),
        (SAVED | {"format": 2}, "1%", "Upgrade"),
        ({"dependencies": []}, "1%", "no report of zedloop's"),
        (SAVED, "5", "no percentage"),
        (SAVED, "nan%", "no allowance"),
        (SAVED, "flsh=5", "Did you mean flash?"),
    ],
)
def test_a_baseline_that_cannot_serve_is_refused(tmp_path, capsys, saved, allowance, told):
    path = save(tmp_path, saved)
    ran = run_command(capsys, "check", SPEED, "--baseline", path, "--allowance", allowance)
    assert ran.status == 2
    assert told in ran.err
