import pytest
from support.designs import EXAMPLES, only_methods, run_command

import zedloop

SERVO = EXAMPLES / "slow_servo.toml"


def by_method(rows):
    return {row["method"]: row for row in rows}


def test_the_fitted_controller_holds_the_servo_where_tustin_cannot():
    rows = by_method(zedloop.compare(SERVO)["methods"])
    assert rows["tustin"]["overshoot"] == pytest.approx(102.97, abs=0.05)
    assert rows["tustin"]["stability_index"] == pytest.approx(1.0689, rel=2e-3)
    assert rows["zoh"]["misses"][0] == "stable"
    assert [name for name, row in rows.items() if row["passed"]] == ["closed-loop"]
    report = zedloop.check(SERVO)
    assert report["controller"]["order"] == 1
    assert report["scenarios"][0]["overshoot"] < 35
    assert report["delay_margin"]["simulated"] > 0.25
    assert report["discretization"]["dc_gain_ratio"] == pytest.approx(0.40, abs=0.02)


def test_the_slowest_period_of_each_method(monkeypatch):
    only_methods(monkeypatch, "tustin", "zoh", "closed-loop")
    design = zedloop.load(SERVO, {"require.delay_margin": None})
    slowest = {
        k: row["sample_time"]
        for k, row in by_method(zedloop.compare(design, slowest=True)["slowest"]).items()
    }
    assert slowest["tustin"] == pytest.approx(0.044, abs=1e-3)
    assert slowest["closed-loop"] > 7 * slowest["tustin"]
    for factor, passes in ((1, True), (1.02, False)):
        changed = {"discretize.method": "zoh", "sample_time": factor * slowest["zoh"]}
        assert zedloop.check(design.updated(changed)).passed == passes


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_a_sweep_of_periods_and_its_plot(capsys, monkeypatch, tmp_path, name, start):
    only_methods(monkeypatch, "tustin", "zoh")
    for periods in ("50 Hz", "20ms,0.157"):  # the second run replaces the first one's picture
        ran = run_command(
            capsys, "compare", SERVO, "--sample-times", periods, "--plot", tmp_path / name
        )
        assert ran.status == 0
    assert "Every 157 ms" in ran.out
    assert "57.8" in ran.out
    assert (tmp_path / name).read_bytes().startswith(start)


def test_auto_takes_the_cheapest_that_passes():
    design = zedloop.load(
        SERVO, {"sample_time": 0.02, "require.delay_margin": 0.1, "discretize.method": "auto"}
    )
    report = zedloop.check(design)
    passing = [row for row in zedloop.compare(design)["methods"] if row["passed"]]
    assert report.passed
    assert report["code"]["operations"] == min(row["operations"] for row in passing)
    choice = report["choice"]
    assert f'method = "{choice["method"]}"' in choice["pin"]
    pinned = zedloop.check(
        design.updated({"discretize": {"method": choice["method"], **choice["options"]}})
    )
    assert pinned["controller"]["A"] == pytest.approx(report["controller"]["A"])


def test_auto_reduces_the_order_where_the_requirements_allow():
    report = zedloop.check(
        zedloop.load(EXAMPLES / "flexible.toml", {"discretize": {"method": "auto", "order": 4}})
    )
    assert report.passed
    assert report["controller"]["order"] < 4


def test_auto_names_what_the_nearest_misses():
    report = zedloop.check(
        zedloop.load(SERVO, {"discretize.method": "auto", "require.overshoot": 20})
    )
    assert not report.passed
    assert report["controller"]["method"] == "closed-loop"
    assert "misses overshoot" in report["choice"]["reason"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant": None, "require": None}, "plant"),
        ({"controller.tf": "-1/(s+1)"}, "unstable"),
        ({"discretize.objective": "operator"}, "antialias"),
        (
            {
                "sample_time": 9,
                "plant.tf": "1/(s-1)^2",
                "controller.tf": "(9 s + 2)/(0.01 s + 1)",
                "discretize.order": 0,
            },
            "sample",
        ),
    ],
)
def test_closed_loop_refusals_say_what_to_change(changes, words):
    with pytest.raises(zedloop.DesignError) as refusal:
        zedloop.check(zedloop.load(SERVO, changes))
    assert words in str(refusal.value)
    assert refusal.value.remedy


def test_a_load_scenario_is_weighed():
    load = {"scenario": [{"name": "step"}, {"name": "load", "input_disturbance": 1.0}]}
    plain, loaded = (zedloop.generate(zedloop.load(SERVO, each)) for each in ({}, load))
    assert (
        loaded["discretization"]["dc_gain_ratio"] > 1.5 * plain["discretization"]["dc_gain_ratio"]
    )
