import re

import numpy as np
import pytest
from support.lpv import REFERENCE, random_lfr, reference_model, throttle

from zedloop.engine.discretize.methods import discretize_lfr
from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.lfr import checked_lfr
from zedloop.engine.models.scheduled.realize import from_matrices
from zedloop.engine.models.scheduled.well_posedness import find_singularity

p, q = symbol("p"), symbol("q")
SCALAR = REFERENCE["models"]["scalar"]["M"]


def named_point(error):
    return {name: float(v) for name, v in re.findall(r"(\w+) = ([-+.\de]+)", error.value.cause)}


@pytest.mark.parametrize("model", [reference_model("pid4"), throttle()])
def test_frozen_throttle_has_the_published_response(model):
    for value, omega, real, imaginary in REFERENCE["throttle"]["response"]:
        found = Response(model.freeze({"p": value}))(omega).item()
        assert found == pytest.approx(complex(real, imaginary), rel=1e-10)


def test_freezing_solves_the_loop_equations():
    model = random_lfr(np.random.default_rng(1))
    A, B1, B2, C1, D11, D12, C2, D21, D22 = model.matrices
    x, u, w = np.array([1.0, -2, 3]), np.array([0.5, 2]), np.zeros(4)
    for _ in range(200):
        w = np.array([0.7, 0.7, 0.3, 0.7]) * (C1 @ x + D11 @ w + D12 @ u)
    frozen = model.freeze({"b": 0.3, "a": 0.7})
    assert frozen.A @ x + frozen.B @ u == pytest.approx(A @ x + B1 @ w + B2 @ u)
    assert frozen.C @ x + frozen.D @ u == pytest.approx(C2 @ x + D21 @ w + D22 @ u)


@pytest.mark.parametrize(
    ("states", "blocks", "M", "ranges", "words"),
    [
        (1, [("p", 2)], SCALAR, {"p": (0, 1)}, "blocks of total size 2"),
        (1, [("q", 1)], SCALAR, {"p": (0, 1)}, "q is not declared"),
        (1, [("p", 0)], SCALAR, {"p": (0, 1)}, "no block"),
        (1, [("p", 1)], np.full((3, 3), np.nan), {"p": (0, 1)}, "NaN"),
    ],
)
def test_bad_input_is_named(states, blocks, M, ranges, words):
    with pytest.raises(DesignError, match=words):
        checked_lfr(states, blocks, M, ranges)


@pytest.mark.parametrize("build", [throttle, lambda box: reference_model("pid4", box)])
def test_throttle_is_refused_exactly_from_the_root_of_its_integral_time(build):
    build((0, 1.200414))
    for top in (1.200415, 1.3):
        with pytest.raises(DesignError, match=r"ill-posed at p = 1\.20041"):
            build((0, top))


@pytest.mark.parametrize("power", [2, 3, 4])
def test_a_multiple_root_is_found_though_rounding_makes_it_complex(power):
    divisor = sum(c * p**k for k, c in enumerate(np.poly([0.3123] * power)[::-1]))
    with pytest.raises(DesignError, match="ill-posed") as error:
        from_matrices([], [], [], 1 / divisor, {"p": (0, 1)})
    assert named_point(error)["p"] == pytest.approx(0.3123, abs=1e-3)


def test_a_singular_island_far_smaller_than_any_grid_is_found():
    ranges, bowl = {"p": (0, 1), "q": (0, 1)}, (p - 0.3137) ** 2 + (q - 0.7411) ** 2
    from_matrices([], [], [], 1 / (bowl + 1e-8), ranges)
    for depth in (1e-8, 0):
        with pytest.raises(DesignError, match="ill-posed") as error:
            from_matrices([], [], [], 1 / (bowl - depth), ranges)
        assert named_point(error) == pytest.approx({"p": 0.3137, "q": 0.7411}, abs=2e-4)


def test_verdict_agrees_with_the_corners_when_the_determinant_is_multilinear():
    rng, verdicts = np.random.default_rng(2), set()
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    for _ in range(40):
        units = 10.0 ** rng.uniform(-4, 4, 3)
        D = 0.45 * rng.normal(size=(3, 3)) * units / units[:, None]
        regular = np.all(np.linalg.det(np.eye(3) - D * corners[:, None]) > 0)
        found = find_singularity(D, np.arange(3), -np.ones(3), np.ones(3))
        assert (found is None) == regular
        if found:
            assert np.linalg.det(np.eye(3) - D * found.point) == pytest.approx(0, abs=1e-9)
        verdicts.add(regular)
    assert verdicts == {True, False}


def test_discretisation_can_make_a_model_ill_posed():
    # x' = -p x has the trapezoidal loop 1 + p T / 2.
    model = reference_model("scalar", (-30, 1))
    discretize_lfr(model, "trapezoidal", 0.06)
    with pytest.raises(DesignError, match=r"after trapezoidal.*p = -20\b"):
        discretize_lfr(model, "trapezoidal", 0.1)
