"""Input that is refused as the design is read, and which later stages therefore do not check."""

import math

import pytest

import zedloop

LOOP = {"sample_time": 0.1, "controller": "2 + 1 / s", "plant": "1 / (s + 1)"}
M = [[-1, 1, 1], [1, 0, 0], [1, 0, 0]]
TWO = [["1 / (s + 1)", 0], [0, "1 / (s + 1)"]]
IN_Z = {"tf": "1 / (z - 0.5)", "discrete": True}


def scheduled(controller="p / (s + 1)", p=(1, 2), **keys):
    return {"controller": controller, "parameters": {"p": p}, **keys}


def lfr(**keys):
    return scheduled({"lfr": {"states": 1, "blocks": [["p", 1]], "M": M, **keys}})


def fit(method, **options):
    return {"discretize": {"method": method, **options}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sample_time": 0.0}, "sample_time: 0.0 is no sample time"),
        ({"plant": {"tf": TWO}}, "controller: .* needs one with 2 and 2"),
        ({"antialias": {"tf": TWO}}, "antialias: its size is not the plant's"),
        ({"antialias": "1 / (s - 1)"}, "antialias: the filter is not a stable"),
        ({"antialias": IN_Z}, "antialias: .* continuous model"),
        ({"controller": {"tf": [["s / (s + 1)"], [1, 2]]}}, "differ in length"),
        ({"controller": "s^0.5"}, "whole number"),
        ({"controller": "1 / s^101"}, "whole number, of size 100"),
        (fit("loewner", order=-1), "discretize.order: -1 is not allowed"),
        (fit("loewner", projection="h2"), "discretize.projection: .*nehari, l2"),
        (fit("closed-loop", objective="fastest"), "discretize.objective: .*response, stability"),
        (scheduled(**fit("polynomial", degree=2.5)), "discretize.degree: 2.5 is not allowed"),
        (scheduled(**fit("exact")), "exact is for analysis only"),
        (scheduled(**fit("first-zero-hold")), "first-zero-hold is for analysis only"),
        (scheduled(p=[1, 0]), "parameters.p: a low end is not below"),
        (scheduled(p=[0, math.inf]), "parameters.p: .* is no range"),
        ({"parameters": {"s": [0, 1]}}, "parameters.s: 's' is taken"),
        (scheduled({"D": "p r"}), "r is not declared"),
        (scheduled({"D": "p s"}), "s is not declared"),
        (scheduled({"D": "p^0.5"}), "whole number"),
        (scheduled({"D": "2^p"}), "whole number"),
        (lfr(blocks=[["p", 0]]), "no block of Delta"),
        (lfr(blocks=[["p", 1.5]]), "blocks.* 1.5 is not allowed"),
        (lfr(blocks=["p"]), "blocks.* 'p' is not allowed"),
        (lfr(states=-1), "states: -1 is not allowed"),
        (lfr(offsets={"p": math.nan}), "offsets.p: the value is NaN"),
        (lfr(M=[[1, 2], [3]]), "M: the rows differ in length"),
    ],
)
def test_bad_input_is_named(keys, words, tmp_path):
    for verb in (zedloop.generate, zedloop.export):
        with pytest.raises(zedloop.DesignError, match=words):
            verb(zedloop.Design(**LOOP | keys), tmp_path / "out.json")


@pytest.mark.parametrize("method", ["loewner", "closed-loop"])
def test_a_discrete_controller_is_not_fitted(method):
    report = zedloop.generate(zedloop.Design(**LOOP | {"controller": IN_Z} | fit(method)))
    assert any("discrete already" in warning for warning in report["warnings"])
