"""What a sweep finds, against closed forms and against `check` on each case's own design."""

import json
import math
import shlex
import shutil

import control
import numpy as np
import pytest
from scipy import stats
from support.designs import failures
from support.examples import ROOT
from typer.testing import CliRunner

import zedloop
from zedloop.cli.app import app
from zedloop.verify.sweep.plan import Spread, SweepPlan, rate_interval

EXAMPLE = ROOT / "examples" / "tolerances.toml"


def integrator(**keys):
    """y+ = y + a (r - y) with a = k, which overshoots by a - 1 and is stable below a = 2."""
    design = {
        "sample_time": 0.1,
        "constants": {"k": 1.1},
        "controller": 10,
        "plant": "k / s",
        "scenario": {"duration": 20},
        "sweep": {"tolerances": {"k": [0.5, 2.5]}, "cases": 60},
    }
    return zedloop.Design(**design | keys)


def test_each_case_has_the_verdict_of_the_closed_form():
    result = zedloop.sweep(integrator(require={"overshoot": 50}))
    gains = np.array([case["values"]["k"] for case in result["cases"]])
    assert gains[:3].tolist() == [1.1, 0.5, 2.5]
    for k, case in zip(gains, result["cases"], strict=True):
        assert (case["stable"], case["passed"]) == (k < 2, k <= 1.5)
        for scenario in case["scenarios"]:
            assert scenario["overshoot"] == pytest.approx(100 * max(k - 1, 0), abs=1e-3)
    assert result.passed is False
    assert result["failed"] == np.flatnonzero(gains > 1.5).tolist()
    assert result["worst"]["case"] == 2
    rate, passed = result["pass_rate"], int(np.sum(gains[3:] <= 1.5))
    assert rate["value"] == passed / 60
    assert (rate["low"], rate["high"]) == pytest.approx(stats.binomtest(passed, 60).proportion_ci())
    assert rate["low"] < 0.5 < rate["high"]


@pytest.mark.parametrize("passed", [0, 200])
def test_the_interval_when_all_agree(passed):
    assert rate_interval(passed, 200) == pytest.approx(stats.binomtest(passed, 200).proportion_ci())


def test_cases_are_every_corner_and_then_uniform():
    spreads = {"a": Spread(1, 0, 2), "fixed": Spread(3, 4, 4), "b": Spread(6, 5, 9)}
    plan = SweepPlan(spreads, True, 2000, 7)
    rows = [tuple(plan.case(number).values.values()) for number in range(plan.total)]
    assert rows[:5] == [(1, 3, 6), (0, 4, 5), (2, 4, 5), (0, 4, 9), (2, 4, 9)]
    a, _, b = np.transpose(rows[5:])
    assert stats.kstest(b, stats.uniform(5, 4).cdf).pvalue > 0.01
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.07
    assert SweepPlan(spreads, False, 1, 7).case(1).values == plan.case(5).values
    assert SweepPlan(spreads, False, 1, 8).case(1).values != plan.case(5).values


def test_the_example_passes_at_nominal_and_fails_at_a_corner_that_replays(tmp_path):
    path, picture = shutil.copy(EXAMPLE, tmp_path / "my design.toml"), tmp_path / "sweep.png"
    assert zedloop.check(path).passed
    settings = ["--set", "sweep.cases=3", "--set", "sweep.tolerances={J='30%', b=[5e-4, 2e-3]}"]
    done = CliRunner().invoke(app, ["sweep", str(path), *settings, "--json", "--plot", picture])
    report = json.loads(done.stdout)
    assert (done.exit_code, report["passed"], report["format"]) == (1, False, 1)
    assert report["cases"][0]["passed"]
    assert report["worst"]["kind"] == "corner"
    assert picture.read_bytes().startswith(b"\x89PNG")
    words = shlex.split(report["worst"]["replay"])[1:]
    again = CliRunner().invoke(app, [*words, "--json"])
    assert (again.exit_code, json.loads(again.stdout)["worst"]) == (1, report["worst"])
    assert "FAIL: position" in CliRunner().invoke(app, words).stdout


def test_the_controller_stays_nominal_while_constants_reach_the_plant():
    """The controller would cancel k, were it read again."""
    design = integrator(
        constants={"k": 1.1, "twice": "2 k"},
        controller="12 / k",
        plant="twice / (2 s)",
        sweep={"tolerances": {"k": "25%"}, "cases": 0},
    )
    found = [case["scenarios"][0]["overshoot"] for case in zedloop.sweep(design)["cases"]]
    assert found == pytest.approx([20, 0, 50], abs=1e-3)


def test_results_do_not_depend_on_the_cores_or_on_what_else_ran():
    table = {"gain": "30%", "delay": [0, "40 ms"], "jitter": [0, 0.02], "cases": 12}
    design = integrator(sweep=table, loop={"sensor_noise": 0.01})
    shown = []
    result = zedloop.sweep(design, jobs=3, progress=lambda task, done: shown.append(done))
    assert result.to_json() == zedloop.sweep(design, jobs=1).to_json()
    assert zedloop.sweep(design, case=17)["cases"] == [result["cases"][17]]
    assert shown == sorted(shown)
    assert shown[-1] == 1


def test_each_random_case_has_its_own_noise():
    design = integrator(sweep={"gain": [1, 1], "cases": 3}, loop={"sensor_noise": 0.01})
    errors = [case["scenarios"][0]["rms_error"] for case in zedloop.sweep(design)["cases"]]
    assert errors[0] == errors[1]
    assert len(set(errors)) == 4


KINDS = {
    "fixed point": {
        "controller": "0.4 + 0.5 / s",
        "plant": "k / (0.5 s + 1)",
        "code": {"arithmetic": "q15", "input_range": 4, "output_range": 4},
    },
    "two channels": {
        "controller": {"tf": [["1 + 1 / s", "0"], ["0", "1 / s"]]},
        "plant": {"tf": [["k / (s + 1)", "0.2 k / (s + 2)"], ["0.1 k / (s + 1)", "k / (s + 2)"]]},
        "require": {"phase_margin": 20, "gain_margin": 2, "delay_margin": 0.01},
    },
    "scheduled": {
        "parameters": {"p": [0, 1]},
        "controller": "(1 + p) / s",
        "plant": {"A": [["-1 - p"]], "B": [["k"]], "C": [[1]]},
        "scenario": {"duration": 20, "parameters": {"p": "measurement"}},
    },
    "fitted in the loop": {
        "controller": "(0.416 s + 1) / (0.139 s + 1)",
        "plant": "8 k / (s^2 + s)",
        "discretize": {"method": "closed-loop"},
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_corner_is_what_check_finds_for_that_plant(kind):
    """Here the gain is swept, and there the constant that does the same is set."""
    design = integrator(**KINDS[kind], sweep={"gain": [1, 1.5], "delay": [0, 0.03], "cases": 0})
    case = zedloop.sweep(design, case=4)["worst"]
    changes = {"constants.k": 1.65, "plant.delay": 0.03}
    if "discretize" in KINDS[kind]:
        changes |= {
            "controller": {"model": zedloop.generate(design).controller},
            "discretize": None,
        }
    report = zedloop.check(design.updated(changes))
    for name in ("overshoot", "rms_error", "peak_effort"):
        assert case["scenarios"][0][name] == pytest.approx(report["scenarios"][0][name], rel=1e-3)
    found = {each["name"]: each["value"] for each in case["requirements"]}
    for each in report["requirements"]:
        assert found[each["name"]] == pytest.approx(each["value"], rel=0.01)


def test_a_scheduled_loop_is_judged_where_no_scenario_goes():
    """It is stable while gain (1 + 0.5 p) < 2 / 1.1, and the scenario stays at p = 0."""
    design = integrator(
        parameters={"p": [0, 1]},
        controller="10 + 5 p",
        scenario={"duration": 5, "parameters": {"p": 0}},
        sweep={"gain": [1.2, 1.22], "cases": 0},
    )
    assert zedloop.sweep(design)["failed"] == [2]


def test_a_loop_must_be_stable_at_both_ends_of_its_jitter():
    """With a = 1.1 the poles leave the circle once a delay / h = 1."""
    design = integrator(sweep={"jitter": [0.090, 0.092], "cases": 0})
    assert zedloop.sweep(design)["failed"] == [2]


@pytest.mark.parametrize("samples", [20, 300])
def test_stability_behind_a_long_delay(samples):
    edge = 2 * math.sin(math.pi / (4 * samples + 2))
    design = integrator(
        controller=edge / 0.11 / 2,
        plant={"tf": "k / s", "delay": samples * 0.1},
        sweep={"gain": [1.99, 2.01], "cases": 0},
    )
    assert [case["stable"] for case in zedloop.sweep(design)["cases"]] == [True, True, False]


def test_a_slower_case_is_given_the_time_to_settle():
    design = integrator(scenario=None, sweep={"gain": [0.01, 1], "cases": 0})
    slow = zedloop.sweep(design, case=1)["worst"]["scenarios"][0]
    assert slow["settling_time"] == pytest.approx(0.1 * math.log(0.02) / math.log(0.989), rel=1e-3)


def test_a_nonlinear_plant_that_cannot_be_pickled():
    plant = control.nlsys(lambda t, x, u, _: np.tanh(u), inputs=1, outputs=1, states=1)
    table = {"gain": [0.05, 0.1], "cases": 0}
    design = integrator(plant=plant, scenario={"duration": 0.1, "reference": {"slope": 1e-9}})
    design = design.updated({"sweep": table, "scenario.initial_state": [1]})
    errors = [case["scenarios"][0]["rms_error"] for case in zedloop.sweep(design, jobs=2)["cases"]]
    falls = 0.1 * np.tanh([10, 0.5, 1])
    assert errors == pytest.approx(np.sqrt(1 - falls + falls**2 / 3), rel=1e-4)
    with pytest.raises(zedloop.DesignError, match="nonlinear"):
        zedloop.sweep(design.updated({"sweep.tolerances.k": "5%"}))


def test_with_no_table_the_gain_and_the_delay_vary(tmp_path):
    design = integrator(sweep={"cases": 2}, scenario={"name": "$x^ <b>", "duration": 5})
    result = zedloop.sweep(design, plot=tmp_path / "sweep.svg")
    ends = [(each["low"], each["high"]) for each in result["spreads"].values()]
    assert ends == [(0.9, 1.1), (0, 0.05)]
    assert result.passed
    assert "guesses" in str(result)
    assert "$x^ &lt;b&gt;" in (tmp_path / "sweep.svg").read_text()


def test_cases_beyond_those_listed_still_count(monkeypatch):
    whole = zedloop.sweep(integrator(), jobs=1)
    monkeypatch.setattr("zedloop.verify.sweep.tally.MOST_LISTED", 2)
    short = zedloop.sweep(integrator())
    assert (short["cases"], short["failed"]) == (whole["cases"][:2], whole["failed"][:2])
    for key in ("passed", "counts", "pass_rate", "worst", "requirements"):
        assert short[key] == whole[key]


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"plant": None}, {}, "sweep: there is no plant"),
        ({"sweep": {"tolerances": {"K": "5%"}}}, {}, "tolerances.K: .* Did you mean k"),
        ({"plant": "1 / s", "controller": "k"}, {}, "tolerances.k: the plant does not depend"),
        ({"sweep": {"gain": 0.1}}, {}, "sweep.gain: 0.1 is no spread"),
        ({"sweep": {"gain": [2, 1]}}, {}, "low end is above"),
        ({"sweep": {"delay": "10%"}}, {}, "10% of 0"),
        ({"sweep": {"jitter": [-1, 1]}}, {}, "sweep.jitter"),
        ({"sweep": {"corners": False, "cases": 0}}, {}, "nothing to try"),
        (
            {"plant": {"tf": "k / (s + 1)", "delay": 0.1}, "sweep": {"delay": "150%"}},
            {},
            "between 0",
        ),
        (
            {"plant": {"tf": "k / 100", "delay": 0.1}, "sweep": {"delay": [0, 1], "cases": 0}},
            {"jobs": 2},
            r"plant: in case 1 \(delay = 0\), algebraic loop",
        ),
        ({}, {"case": 63}, "from 0 to 62"),
        ({}, {"jobs": 0}, "--jobs"),
        ({}, {"plot": "sweep.gif"}, "--plot"),
    ],
)
def test_bad_input(keys, options, message):
    with pytest.raises(zedloop.DesignError, match=message):
        zedloop.sweep(integrator(**keys), **options)


def test_every_case_fails_past_the_methods_stability_bound():
    """Forward Euler puts the controller's pole at z = -1.1. The loop's are at -0.5 and -0.6."""
    design = zedloop.Design(
        sample_time=0.1,
        parameters={"p": [0, 0.01]},
        controller="(3 + p) / (s + 21)",
        plant="1 / (0.001 s + 1)",
        discretize={"method": "rectangular"},
        sweep={"gain": "1%", "cases": 0},
    )
    assert failures(zedloop.check(design)) == ["stable"]
    assert [zedloop.sweep(design, case=number).passed for number in range(3)] == [False] * 3
