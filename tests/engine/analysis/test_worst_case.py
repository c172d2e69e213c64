import math

import numpy as np
import pytest
from support.lpv import reference_model

from zedloop.engine.analysis.switching import find_switching
from zedloop.engine.analysis.worst_case import worst_over_box
from zedloop.engine.discretize.scheduled_analysis.metrics import freeze_sampled

EXAMPLE = reference_model("example")


def test_worst_point_is_refined_frugally_in_the_deeper_of_two_valleys():
    calls = []

    def valleys(point):
        calls.append(point)
        return min(abs(point["p"] - 2.5) + 0.1, 3 * abs(point["p"] - 7.8))

    value, point = worst_over_box(valleys, {"p": (0, 10)})
    assert point["p"] == pytest.approx(7.8, abs=0.04)
    assert value < 0.1
    assert len(calls) <= 40


@pytest.mark.parametrize("count", [0, 2, 3, 9])
def test_worst_point_with_several_parameters(count):
    peak = {f"p{i}": 0.3 + 0.4 * i for i in range(count)}
    _, point = worst_over_box(
        lambda point: sum((point[name] - peak[name]) ** 2 for name in peak),
        dict.fromkeys(peak, (0, 1)),
    )
    assert point == pytest.approx({name: min(v, 1) for name, v in peak.items()}, abs=5e-3)


def test_nan_is_worst_and_infinity_best():
    box = {"p": (0, 1)}
    assert worst_over_box(lambda x: math.nan if x["p"] == 1 else 0, box) == (-math.inf, {"p": 1})
    assert worst_over_box(lambda x: math.inf, box)[0] == math.inf


def growth(state_matrix, schedule):
    product = np.eye(len(state_matrix(schedule[0][0])))
    for point, dwell in schedule:
        product = np.linalg.matrix_power(state_matrix(point), dwell) @ product
    return np.abs(np.linalg.eigvals(product)).max()


@pytest.mark.parametrize("T", [5e-3, 1e-3, 1e-5])
def test_the_papers_example_grows_under_switching(T):
    def state_matrix(point):
        return freeze_sampled(EXAMPLE, "exact", T, point).A

    known = [({"p": -1}, round(0.015 / T)), ({"p": 1}, round(0.025 / T))]
    assert growth(state_matrix, known) == pytest.approx(3.702236372759891, rel=1e-9)
    found = find_switching(state_matrix, EXAMPLE.ranges)
    assert found.growth == pytest.approx(growth(state_matrix, found.schedule), rel=1e-9)
    assert math.log(found.growth) / (found.samples * T) >= 0.999 * math.log(3.7022) / 0.04


@pytest.mark.parametrize("integrators", [0, 1, 2, 3])
def test_no_growth_is_found_in_contractions_and_chains_of_integrators(integrators):
    rng, n = np.random.default_rng(integrators), integrators + 2
    basis = rng.normal(size=(n, n))

    def state_matrix(point):
        A = np.eye(n) + 0.01 * (1 + point["p"]) * np.eye(n, k=1)
        c, s = np.cos(point["p"]), np.sin(point["p"])
        A[-2:, -2:] = 0.999 * np.array([[c, s], [-s, c]])
        return basis @ A @ np.linalg.inv(basis)

    assert find_switching(state_matrix, {"p": (0.1, 1)}) is None


def test_growth_is_found_beside_an_integrator_and_a_second_parameter():
    def state_matrix(point):
        A = np.eye(3)
        A[:2, :2] = freeze_sampled(EXAMPLE, "pade", 1e-3, {"p": point["a"] * point["b"]}).A
        A[2, 0] = 1e4
        return A

    assert find_switching(state_matrix, {"a": (-1, 1), "b": (0, 1)}).growth > 3
