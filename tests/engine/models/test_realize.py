import operator

import numpy as np
import pytest
from support.lpv import random_schedule, relative_error, simulate, throttle, throttle_times

from zedloop.engine.errors import DesignError
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.realize import (
    from_coefficients,
    from_matrices,
    from_pid,
    from_transfer,
)

p, q, s = symbol("p"), symbol("q"), symbol("s")
BOX = {"p": (0.5, 2), "q": (1, 30)}


def gain(value, ranges=BOX):
    return from_matrices([], [], [], value, ranges)


def random_formula(rng, depth):
    """A function that works on numbers and on symbols alike, and never divides by zero."""
    if depth == 0:
        pick, number = rng.integers(3), float(10 ** rng.uniform(-2, 2))
        return lambda *values: (*values, number)[pick]
    left, right = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    join = rng.choice([operator.add, operator.add, operator.mul, operator.truediv])
    power = int(rng.choice([1, 1, 1, 1, 2, -1]))
    return lambda *values: join(left(*values), right(*values)) ** power


@pytest.mark.parametrize("seed", range(25))
def test_random_matrices_freeze_to_their_formulas(seed):
    rng = np.random.default_rng(seed)
    formulas = [[random_formula(rng, rng.integers(3)) for _ in range(4)] for _ in range(4)]

    def entries(*values):
        return [
            [f(*values) * (-1) ** (i + j) for j, f in enumerate(row)]
            for i, row in enumerate(formulas)
        ]

    M = np.array(entries(p, q), dtype=object)
    model = from_matrices(M[:2, :2], M[:2, 2:], M[2:, :2], M[2:, 2:], BOX)
    for point in random_schedule(rng, model, 3):
        assert model.closed(point[None])[0] == pytest.approx(np.array(entries(*point)), rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "size"),
    [
        (lambda p, q: 1 / p + 1 / q, 2),
        (lambda p, q: 1 - 2 * p + p**2 - 4 * p**3, 3),
        (lambda p, q: (p**2 - 1) / (p + 1), 1),
        (lambda p, q: (0.1 * 3 * p + 0.6) / (0.3 * p + 0.6) - -q, 1),
        (lambda p, q: p * q / (q * p), 0),
        (lambda p, q: [[p, 2 * p], [3 * p, 6 * p]], 1),
        (lambda p, q: [[1e12 * p, 1e12 * p], [1e-12 * p, 1.000001e-12 * p]], 2),
        (lambda p, q: [[1e9 / (p + q), 1e-9 * p / (p + q)]], 3),
    ],
)
def test_delta_is_reduced(formula, size):
    model = gain(formula(p, q))
    assert model.size <= size
    assert pytest.approx(np.atleast_2d(formula(1.3, 7)), 1e-12, 0) == model.freeze([1.3, 7]).D


def test_a_product_is_realised_factor_by_factor():
    model = from_transfer((s + p) / s / (q * s + 1) ** 3, BOX)
    assert (model.states, model.size) == (4, 4)


def test_an_affine_model_is_the_lfr_one_would_write():
    model = from_matrices(-p, 1, 1, 0, {"p": (0.5, 2)})
    assert model.M.tolist() == [[0, -1, 1], [1, 0, 0], [1, 0, 0]]
    assert not model.offsets
    assert gain(1 / p).offsets == {"p": 0.5}


def test_the_throttle_needs_four_channels_however_it_is_written():
    Ti, Td = throttle_times(p)
    box, rng = {"p": (0, 1)}, np.random.default_rng(0)
    u, schedule = rng.normal(size=50), rng.random(50)
    expected = simulate(throttle(), "exact", 1e-3, u, schedule)
    assert throttle().size == 4
    for model in (
        from_pid(35000, 35000 / Ti, 350 * p + 105, 0.001 * p + 0.0003, box),
        from_transfer(35000 * (1 + 1 / (s * Ti) + s * Td / (1 + s * Td / 10)), box),
        from_coefficients(
            [35000 * 1.1 * Ti * Td, 35000 * (Ti + Td / 10), 35000], [Ti * Td / 10, Ti, 0], box
        ),
    ):
        assert (model.states, model.size) == (2, 4)
        assert relative_error(simulate(model, "exact", 1e-3, u, schedule), expected) < 1e-11


def test_gains_tuned_at_run_time_give_no_bump():
    box = {"kp": (0, 10), "ki": (0, 5), "kd": (0, 1), "lag": (0.01, 0.1)}
    model = from_pid(*map(symbol, box), box)
    assert model.blocks == tuple((name, 1) for name in box)
    expected = 2 + 3 / 7j + 0.5 * 7j / (0.02 * 7j + 1)
    assert Response(model.freeze([2, 3, 0.5, 0.02]))(7).item() == pytest.approx(expected)
    # After one second of unit error, the output holds the integral whatever the gains then do.
    schedule = random_schedule(np.random.default_rng(0), model, 60)
    schedule[:10] = [2, 3, 0.5, 0.02]
    y = simulate(model, "exact", 0.1, np.arange(60) < 10, schedule)
    assert y[40:] == pytest.approx(3)


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        (lambda s, p, q: (s + p) / (s**2 + 2 * p * q * s + q**2), 2),
        (lambda s, p, q: p / s + q / s**2 + 1, 2),
        (lambda s, p, q: p / (s + q) + 1 / (2 * s + 2 * q), 1),
        (lambda s, p, q: (1 / (s + p)) / (1 + q / (s + p)), 1),
        (lambda s, p, q: ((p - 1) * s + 1) / (q * s + 1) ** 2 + 1 / s, 3),
        (lambda s, p, q: 1 / (s * (s + p - 1)), 2),
        (lambda s, p, q: (s + p) ** 2 - s**2 - 2 * s * p, 0),
        (lambda s, p, q: [[p / s, q / s + 1], [0, 1 / (p * s + 1)]], 2),
    ],
)
def test_transfer_functions(formula, states):
    model = from_transfer(formula(s, p, q), BOX)
    assert model.states == states
    for point in ([1, 2], [1.7, 25]):
        assert relative_error(Response(model.freeze(point))(3), formula(3j, *point)) < 1e-11


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gain((p**30) ** 30), "too high"),
        (lambda: gain(1 / (p - p)), "divides by zero"),
        (lambda: gain(p * float("inf")), "finite"),
        (lambda: gain(1 / p, {"p": (-1, 1)}), "ill-posed at p = 0"),
        (lambda: gain(1 / (p - 1.5)), r"ill-posed at p = 1\.5"),
        (lambda: from_matrices([[p, 1]], [1], [1], 0, BOX), "A is 1 by 2"),
        (lambda: from_pid(1, 1, p, 0, BOX), "improper"),
        (lambda: from_pid(1, 1, 1, -p, BOX), "negative"),
        (lambda: from_transfer(p * s + 1, BOX), "improper"),
        (lambda: from_coefficients([1], [0], BOX), "denominator is zero"),
        (lambda: from_coefficients([1], [p - 1, 1], BOX), "ill-posed at p = 1"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(DesignError, match=words):
        build()
