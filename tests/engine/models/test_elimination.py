import numpy as np
import pytest
from support.lpv import random_lfr, reference_model

from zedloop.engine.discretize.methods import discretize_lfr
from zedloop.engine.models.scheduled.elimination import (
    GROWTH,
    DiagonalBlock,
    elimination_plan,
    is_safe,
)


def safe(D, low, high, owner=None, driven=True):
    owner = np.zeros(len(D), dtype=int) if owner is None else np.array(owner)
    driven = np.broadcast_to(driven, len(D))
    return is_safe(np.array(D, dtype=float), driven, owner, np.array(low), np.array(high))


def test_the_throttle_is_eliminated_backwards_since_forwards_meets_a_zero_pivot():
    model = discretize_lfr(reference_model("pid4"), "trapezoidal", 1e-3)
    assert set(elimination_plan(model)) == {DiagonalBlock((2, 1, 0)), DiagonalBlock((3,))}
    assert not safe(model.D11[:3, :3], [0.0], [1.0])
    assert safe(model.D11[:3, :3], [0.0], [0.2])


@pytest.mark.parametrize(
    ("method", "degree", "sizes"),
    [("rectangular", None, [1, 1]), ("polynomial", 2, [1] * 4), ("pade", 3, [1, 1, 2, 4])],
)
def test_blocks_of_the_papers_example(method, degree, sizes):
    plan = elimination_plan(discretize_lfr(reference_model("example"), method, 5e-3, degree))
    assert sorted(len(block.channels) for block in plan) == sizes


def test_each_block_follows_those_it_needs():
    model = discretize_lfr(random_lfr(np.random.default_rng(0)), "polynomial", 0.1, 3)
    solved = set()
    for block in elimination_plan(model):
        solved |= set(block.channels)
        assert set(np.nonzero(model.D11[list(block.channels)])[1]) <= solved
    assert len(solved) == model.size


def test_a_pivot_that_dips_between_grid_points_is_not_called_safe():
    # The second pivot is 1 - 2 a p + (a^2 + 1e-6) p^2, which comes within 1e-7 of zero.
    a = 3.137
    D = [[0, 1, 1], [-a * a - 1e-6, 2 * a, 0], [1e-9, 0, 0]]
    assert not safe(D, [0.0], [1.0], driven=False)
    assert safe(D, [0.0], [0.1], driven=False)


def test_a_large_multiplier_matters_only_with_a_right_hand_side():
    D = [[0, 1e3], [-1e3, 0]]
    assert safe(D, [0.0], [1.0], driven=[False, True])
    assert not safe(D, [0.0], [1.0], driven=[True, True])


def test_safe_orders_keep_their_pivots_at_random_points():
    rng, verdicts = np.random.default_rng(3), []
    for _ in range(40):
        D = 0.45 * rng.normal(size=(4, 4))
        verdicts.append(safe(D, [-1.0, -1.0], [1.0, 1.0], owner=[0, 1, 0, 1]))
        if verdicts[-1]:
            K = np.eye(4) - D * np.tile(rng.uniform(-1, 1, (2000, 1, 2)), 2)
            minors = np.array([np.linalg.det(K[:, :k, :k]) for k in range(4)])
            assert np.min(minors[1:] / minors[:-1]) >= 1 / GROWTH
    assert 5 < sum(verdicts) < 35
