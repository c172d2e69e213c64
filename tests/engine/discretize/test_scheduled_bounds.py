import math
from dataclasses import replace

import numpy as np
import pytest
from support.lpv import NAMES, REFERENCE, random_lfr, reference_model, throttle

from zedloop.engine.discretize.methods import SCHEDULED, chosen_degree, scheduled_candidates
from zedloop.engine.discretize.scheduled_analysis.bounds import (
    instability,
    performance_bound,
    stability_bound,
)
from zedloop.engine.discretize.scheduled_analysis.metrics import (
    TOLERANCE,
    method_metrics,
    step_matrices,
)
from zedloop.engine.models.scheduled.box import ends, grid
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.realize import from_matrices

EXAMPLE, p = reference_model("example"), symbol("p")


def in_units_of(size, model):
    """The same model with its states divided by `size`, so that the paper's state box is 1."""
    M = model.M.copy()
    M[: model.states] /= size
    M[:, : model.states] *= size
    return replace(model, M=M)


def compare(model, T):
    chosen = [
        (m.name, chosen_degree(m.name, m.options.get("degree"))) for m in scheduled_candidates()
    ]
    return {(name, degree): method_metrics(model, name, T, degree) for name, degree in chosen}


@pytest.mark.parametrize("name", REFERENCE["table3"]["stability"])
def test_table_3_stability(name):
    bound, expected = stability_bound(EXAMPLE, *NAMES[name]), REFERENCE["table3"]["stability"][name]
    assert bound.period == pytest.approx(expected["T"], rel=1e-6)
    assert bound.point["p"] == pytest.approx(expected["p"], abs=1e-3)


@pytest.mark.parametrize(
    ("model", "table", "state_box", "tolerance"),
    [("example", "table3", 0.4, 0.01), ("pid4", "throttle", 0.005, 0.1)],
)
def test_tables_3_and_5_performance(model, table, state_box, tolerance):
    for name, expected in REFERENCE[table]["performance"].items():
        method, degree = NAMES[name]
        bound = performance_bound(
            in_units_of(state_box, reference_model(model)), method, tolerance, degree
        )
        assert bound.period == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("model", [reference_model("pid4"), throttle()])
def test_explicit_methods_fail_on_the_throttle_at_1_khz(model):
    for name, expected in REFERENCE["throttle"]["stability"].items():
        method, degree = NAMES[name]
        assert f"below {expected * 1e3:.4g} ms (at p = 0)" in instability(
            model, method, 1e-3, degree
        )
        assert not instability(model, method, 0.99 * expected, degree)
    for method in ("trapezoidal", "pade", "full-zoh"):
        assert stability_bound(model, method).period == math.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["rectangular", "poly3", "ab3"])
def test_the_radius_crosses_1_at_the_bound(name, seed):
    model, (method, degree) = random_lfr(np.random.default_rng(seed)), NAMES[name]
    period, points = stability_bound(model, method, degree).period, grid(*ends(model.ranges), 400)
    for factor in (0.995, 1.005):
        A = step_matrices(model, method, factor * period, points, degree)[:, :-2, :-2]
        assert (np.abs(np.linalg.eigvals(A)).max() > 1) == (factor > 1)


def test_undamped_unstable_and_integrating_modes():
    box = {"p": (1, 4)}
    resonant = from_matrices([[0, p], [-p, 0]], [0, 1], [1, 0], 0, box)
    assert stability_bound(resonant, "rectangular").period < 1e-9
    assert stability_bound(resonant, "polynomial", 4).period == pytest.approx(math.sqrt(8) / 4)
    assert stability_bound(resonant, "adams-bashforth").period == pytest.approx(0.7236 / 4, 1e-4)
    mixed = from_matrices([[0, 1, 0], [0, p, 0], [0, 1, -p]], [1, 1, 1], [1, 1, 1], 0, box)
    for method in ("rectangular", "full-zoh"):
        assert stability_bound(mixed, method).period == pytest.approx(2 / 4)


@pytest.mark.parametrize("name", ["full_zoh", "foh", "poly3", "pade11", "pade22"])
def test_one_step_at_the_performance_bound_errs_by_the_tolerance(name):
    (method, degree), tolerance = NAMES[name], 1e-8
    bound = performance_bound(in_units_of(0.4, EXAMPLE), method, tolerance, degree)
    point = EXAMPLE.values(bound.point)[None]
    error = step_matrices(EXAMPLE, method, bound.period, point, degree)[0, :2]
    error -= step_matrices(EXAMPLE, "exact", bound.period, point)[0, :2]
    corners = np.array(np.meshgrid([-0.4, 0.4], [-0.4, 0.4], [-1, 1])).reshape(3, -1)
    worst = np.linalg.norm(error @ corners, axis=0).max()
    assert worst == pytest.approx(tolerance * 0.4 * math.sqrt(2), rel=0.1)


def test_compare_gives_a_row_for_each_method():
    rows = compare(EXAMPLE, 0.005)
    assert {method for method, _ in rows} == set(SCHEDULED)
    assert [key for key, row in rows.items() if row.stability_bound.period <= 0.005] == [
        ("rectangular", None)
    ]
    assert (rows["pade", 2].delta_size, rows["pade", 2].order) == (6, 4)
    assert rows["adams-bashforth", None].states == 6
    bound = performance_bound(in_units_of(0.4, EXAMPLE), "trapezoidal", TOLERANCE)
    assert bound.period == pytest.approx(3.1646e-3, rel=1e-3)
    ranked = [rows[key] for key in [("pade", 2), ("pade", 1), ("rectangular", None)]]
    for measure in ("local_error", "global_error", "output_error"):
        first, second, third = (getattr(row, measure) for row in ranked)
        assert 0 < first < second < third


def test_default_figures_do_not_depend_on_the_units_of_the_states():
    figures = []
    for unit in (1, 1e6):
        model = from_matrices([[-p, 0], [0, -30]], [unit, 1], [1 / unit, 1], 0, {"p": (1, 4)})
        row = method_metrics(model, "rectangular", 0.01)
        figures.append([row.local_error, row.global_error, row.performance_bound.period])
    assert figures[0] == pytest.approx(figures[1])


def test_compare_keeps_the_row_of_a_refused_method():
    rows = compare(reference_model("scalar", (-30, 1)), 0.1)
    assert "p = -20" in rows["trapezoidal", None].refusal
    assert math.isfinite(rows["rectangular", None].output_error)
