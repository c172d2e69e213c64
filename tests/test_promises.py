"""What a release promises to keep: its names, and the files that it read and wrote."""

import inspect
import json

import pytest
import typer
from support.designs import ROOT

import zedloop
from zedloop.cli.app import app

RELEASED = ROOT / "tests/data/format1"
# Add to these, but never take away. Arguments ahead of * keep their places too.
ARGUMENTS = {
    "check": "design output * force port baud source baseline allowance junit markdown html csv",
    "compare": "design sample_times * slowest plot force",
    "discretize": "controller sample_time method *",
    "export": "design output * force",
    "generate": "design output * force package harness self_test check",
    "init": "example output * force",
    "list_targets": "*",
    "load": "path overrides *",
    "sweep": "design * case jobs scheduler plot force",
    "to_continuous": "system * stabilize",
}
FLAGS = {
    "init": "-o --list --force",
    "generate": "-o --package --harness --self-test --check --set --json --force",
    "check": "-o --port --baud --source --baseline --allowance --junit --markdown --html --csv",
    "compare": "--sample-times --slowest --plot --set --json --force",
    "sweep": "--case --jobs --scheduler --plot --set --json --force",
    "targets": "--json",
    "export": "-o --set --force",
    "schema": "",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_functions_keep_their_arguments(name):
    placed, named = (part.split() for part in ARGUMENTS[name].split("*"))
    now = list(inspect.signature(getattr(zedloop, name)).parameters)
    assert now[: len(placed)] == placed
    assert set(named) <= set(now)


@pytest.mark.parametrize("name", FLAGS)
def test_commands_keep_their_flags(name):
    command = typer.main.get_command(app).commands[name]
    assert set(FLAGS[name].split()) <= {flag for each in command.params for flag in each.opts}


def paths(value, prefix=""):
    if isinstance(value, dict):
        return {path for key, each in value.items() for path in paths(each, f"{prefix}.{key}")}
    return (
        {path for each in value for path in paths(each, prefix)}
        if type(value) is list
        else {prefix}
    )


def test_a_released_design_and_its_report_still_open():
    saved = json.loads((RELEASED / "report.json").read_text())
    report = zedloop.check(RELEASED / "design.toml", baseline=RELEASED / "report.json")
    assert report.passed
    assert paths(saved) <= paths(json.loads(report.to_json()))
    assert report["delay_margin"]["exact"] == pytest.approx(saved["delay_margin"]["exact"])
