import math

import numpy as np
import pytest
from scipy import integrate, linalg
from support.lpv import (
    NAMES,
    REFERENCE,
    TRAJECTORIES,
    as_rows,
    random_lfr,
    random_schedule,
    reference_model,
    relative_error,
    simulate,
)

from zedloop.engine.blocks import MethodChoice
from zedloop.engine.diagram import Diagram
from zedloop.engine.discretize.methods import (
    SCHEDULED,
    check_method,
    convergence_order,
    discretize_lfr,
)
from zedloop.engine.discretize.scheduled_analysis.bounds import instability
from zedloop.engine.discretize.scheduled_analysis.metrics import (
    exact_run,
    freeze_sampled,
    run_errors,
    step_matrices,
)
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.realize import from_matrices

EXAMPLE = reference_model("example")


@pytest.mark.parametrize("case", REFERENCE["discrete"])
def test_matrices(case):
    T = REFERENCE["discrete"][case]["T"]
    for name, M in REFERENCE["discrete"][case]["M"].items():
        method, degree = NAMES[name]
        expected = np.array(M)
        if (case, method) == ("scalar", "pade"):  # D21 = 0, so the output needs no copy
            expected = np.delete(np.delete(expected, 3, axis=0), 3, axis=1)
        assert (
            relative_error(discretize_lfr(reference_model(case), method, T, degree).M, expected)
            < 1e-10
        )


@pytest.mark.parametrize(
    ("method", "step"),
    [
        ("full-zoh", lambda a, T: (1 - a, T)),
        ("polynomial", lambda a, T: (1 - a + a * a / 2, T * (1 - a / 2))),
        ("pade", lambda a, T: ((2 - a) / (2 + a), 2 * T / (2 + a))),
        ("first-zero-hold", lambda a, T: ((2 - a) / (2 + a), 2 * T / (2 + a))),
        ("exact", lambda a, T: (math.exp(-a), -T * math.expm1(-a) / a)),
    ],
)
def test_scalar_example_in_closed_form(method, step):
    frozen = freeze_sampled(reference_model("scalar"), method, 0.3, {"p": 1.7})
    assert (frozen.A.item(), frozen.B.item()) == pytest.approx(step(0.3 * 1.7, 0.3))


@pytest.mark.parametrize(("case", "name"), TRAJECTORIES)
def test_trajectories(case, name):
    run, (method, degree) = REFERENCE["trajectories"][case], NAMES[name]
    y = simulate(reference_model(case), method, run["T"], run["u"], run["p"], degree)
    assert relative_error(y, run["y"][name]) < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, 7, 12])
def test_any_degree_is_its_series_with_several_parameters_and_channels(degree):
    rng, T, f = np.random.default_rng(degree), 0.4, math.factorial
    model = random_lfr(rng)
    point = random_schedule(rng, model, 1)
    Z = T * np.vstack([model.closed(point)[0, :3], np.zeros((2, 5))])
    powers = [np.linalg.matrix_power(Z, k) / f(k) for k in range(degree + 1)]
    terms = [power * f(2 * degree - k) / f(degree - k) for k, power in enumerate(powers)]
    pade = np.linalg.solve(sum((-1) ** k * term for k, term in enumerate(terms)), sum(terms))
    for method, expected, copies in (("polynomial", sum(powers), 0), ("pade", pade, 1)):
        sampled = discretize_lfr(model, method, T, degree)
        assert sampled.size == 4 * (degree + copies)
        assert relative_error(sampled.closed(point)[0, :3], expected[:3]) < 1e-11
        assert relative_error(sampled.closed(point)[0, 3:], model.closed(point)[0, 3:]) < 1e-12


def smooth(t):
    return np.sin(40 * t) ** 3, 0.8 * np.sin(25 * t + 0.3)


@pytest.fixture(scope="module")
def smooth_output():
    def system(t):
        u, p = smooth(t)
        return EXAMPLE.closed(np.array([[p]]))[0], u

    def row(t, x):
        M, u = system(t)
        return M @ np.append(x, u)

    times = np.arange(20) * 0.004
    states = integrate.solve_ivp(
        lambda t, x: row(t, x)[:2], (0, 0.08), [0, 0], "DOP853", times, rtol=1e-12, atol=1e-14
    ).y.T
    return np.array([row(t, x)[2] for t, x in zip(times, states, strict=True)])


def output_from(start, method, T, u, p, degree=None):
    """The example's output from a continuous state, which is converted to the method's own."""
    x, frozen = np.array(start, dtype=float), EXAMPLE.freeze(p[0])
    f = frozen.A @ x + frozen.B @ u[:1]
    state = {
        "trapezoidal": (x - T / 2 * f) / math.sqrt(T),
        # Earlier slopes to first order, which is enough for a third-order result.
        "adams-bashforth": np.concatenate([x, f - T * frozen.A @ f, f - 2 * T * frozen.A @ f]),
    }.get(method, x)
    outputs = []
    for system, value in zip(step_matrices(EXAMPLE, method, T, as_rows(p), degree), u, strict=True):
        *state, output = system @ np.append(state, value)
        outputs.append(output)
    return np.array(outputs[:-1])


@pytest.mark.parametrize("name", REFERENCE["orders"])
def test_orders_of_convergence(name, smooth_output):
    (method, degree), measured = NAMES[name], []
    coarse = 2 if name == "pade33" else 32  # order 6 soon reaches rounding
    for kind in ("constant", "held", "smooth"):
        found = []
        for split in (coarse, 2 * coarse):
            T = 0.004 / split
            t = np.arange(20 * split + 1) * T
            u, p = (np.ones_like(t), np.full_like(t, 0.4)) if kind == "constant" else smooth(t)
            start = [0.1, -0.2] if kind == "constant" else [0, 0]
            y = output_from(start, method, T, u, p, degree)[::split]
            if kind == "smooth":
                found.append(relative_error(y, smooth_output))
            else:
                exact = output_from(start, "exact", T, u, p)[::split]
                found.append(relative_error(y, exact))
        measured.append(math.log2(found[0] / found[1]))
    assert measured == pytest.approx(REFERENCE["orders"][name], abs=0.2)
    assert measured[0] == pytest.approx(convergence_order(method, degree), abs=0.2)
    if method != "first-zero-hold":
        assert measured[2 if method in ("trapezoidal", "adams-bashforth") else 1] == pytest.approx(
            measured[0], abs=0.2
        )


@pytest.mark.parametrize("period", REFERENCE["table2"])
def test_table_2(period):
    """The mean squared error for white, uniform u and p, by the recursion of second moments."""
    T = float(period)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    exact = step_matrices(EXAMPLE, "exact", T, nodes[:, None])
    for name, row in REFERENCE["table2"][period].items():
        method, degree = NAMES[name]
        ours = step_matrices(EXAMPLE, method, T, nodes[:, None], degree)
        n = ours.shape[1] + 1
        step, error = 0, 0
        for weight, a, b in zip(weights / 2, exact, ours, strict=True):
            A, B = linalg.block_diag(a[:-1, :-1], b[:-1, :-1]), np.append(a[:-1, -1], b[:-1, -1])
            C, D = np.append(a[-1, :-1], -b[-1, :-1]), a[-1, -1] - b[-1, -1]
            step += weight * np.column_stack([np.kron(A, A), np.kron(B, B) / 3])
            error += weight * np.append(np.kron(C, C), D * D / 3)
        moments, total, samples = np.eye(n * n + 1)[-1], 0.0, round(1 / T) + 1
        for _ in range(samples):
            total += error @ moments
            moments[:-1] = step @ moments
        assert total / samples == pytest.approx(row["expected"], rel=2e-3, abs=0)
        frozen = step_matrices(EXAMPLE, method, T, np.linspace(-1, 1, 201)[:, None], degree)
        radius = np.abs(np.linalg.eigvals(frozen[:, :-1, :-1])).max()
        assert radius == pytest.approx(row["frozen_rho"], rel=1e-6)
        # The paper leaves full-zoh at 20 ms unmarked, but its radius is 1.148.
        unstable = row["marked_unstable"] or (name, period) == ("full_zoh", "0.02")
        assert bool(instability(EXAMPLE, method, T, degree)) == unstable


def errors(model, method, T, u, p):
    return run_errors(model, method, T, exact_run(model, T, as_rows(u), as_rows(p)))


def test_error_measures_in_closed_form():
    T, k = 0.1, np.arange(30)
    x, euler = 1 - np.exp(-k * T), 1 - (1 - T) ** k

    def measured(method):
        return errors(reference_model("scalar"), method, T, np.ones(30), np.ones(30))

    found = measured("rectangular")
    assert found.local == pytest.approx(T - x[1])
    assert found.overall == pytest.approx(np.abs(x - euler).max())
    assert found.mean_square == pytest.approx(np.mean((x - euler) ** 2))
    assert measured("trapezoidal").local == pytest.approx(T / 2 * (2 - x[1]) - x[1])
    assert measured("trapezoidal").overall == pytest.approx(T / (2 + T))
    assert measured("adams-bashforth").local == pytest.approx(3 / 8 * T**4, rel=0.2)


def test_a_run_that_overflows_has_infinite_errors():
    found = errors(EXAMPLE, "rectangular", 0.1, np.ones(900), np.zeros(900))
    assert found.overall == found.mean_square == math.inf


@pytest.mark.parametrize("method", SCHEDULED)
def test_a_model_with_no_states(method):
    model = from_matrices([], [], [], 1 / symbol("p"), {"p": (1, 4)})
    assert simulate(model, method, 0.1, [3, 3], [2, 4]).ravel() == pytest.approx([1.5, 0.75])


@pytest.mark.parametrize(
    ("method", "degree", "words"),
    [
        ("tustin", None, "The methods are .*trapezoidal"),
        ("trapezoidal", 2, "degree: trapezoidal has no such option"),
        ("pade", 0, "whole number"),
    ],
)
def test_refusals(method, degree, words):
    def apply(choice):
        check_method(Diagram.of(EXAMPLE, 0.01, method=choice).block)
        discretize_lfr(EXAMPLE, method, 0.01, degree)

    with pytest.raises(DesignError, match=words):
        apply(MethodChoice(method, {} if degree is None else {"degree": degree}))
