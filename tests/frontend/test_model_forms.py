"""Every way to type a model, against its formula."""

import control
import numpy as np
import pytest
from support.reading import assert_is, read, refusal, response

SECOND_ORDER = {"A": [[0, 1], [-5, -3]], "B": [0, 1], "C": [7, 2]}


def second_order(s):
    return (2 * s + 7) / (s * s + 3 * s + 5)


@pytest.mark.parametrize(
    "table",
    [
        {"tf": "(2 s + 7) / (s^2 + 3s + 5)"},
        {"tf": "(2*s+7)/(s**2+3*s+5)"},
        {"tf": "−(−2·s – 7) ÷ [s² + 3×s + 5]"},
        {"tf": "[2 s + 7] / [s (s + 3) + 5]"},
        {"tf": "2 (s + 3.5) (s^2 + 3 s + 5)^-1"},
        {"tf": "(2 s^-1 + 7 s⁻²) / (1 + 3 / s + sqrt(25) / s^2)"},
        {"num": [2, 7], "den": [1, 3, 5]},
        {"num": [0, 0, 4, 14], "den": [0, 2, 6, "2 * 5"]},
        {"num": "[2 7]", "den": "[1, 3, 5]"},
        {"num": "[2; 7]", "den": "[1 3 5]'"},
        {"zeros": -3.5, "poles": ["-1.5+sqrt(2.75) j", "-1.5 - sqrt(2.75)i"], "gain": 2},
        {"zeros": "[-3.5]", "poles": "[-1.5 + 1.6583123951777i; -1.5-1.6583123951777i]", "gain": 2},
        SECOND_ORDER,
        {"A": "[0 1; -5 -3]", "B": "[0; 1]", "C": "[7 2]", "D": "[0]"},
        {"A": "A = [0, 1  % x\n −5, ...\n −3];", "B": "[0 1]'", "C": "[3 + 4 (1 + 1)]"},
        {"A": "[[ 0.  1.]\n [-5. -3.]]", "B": "[[0], [1]]", "C": "[7,2]"},
        {"A": "0 1; -5 -3", "B": [[0], [1]], "C": "[8 - 1 +2]"},
        {"E": "[0 2; 1 0]", "A": "[-10 -6; 0 1]", "B": [2, 0], "C": [7, 2]},
        {"model": control.tf([2, 7], [1, 3, 5])},
        {"model": control.ss(control.tf([2, 7], [1, 3, 5]))},
        {"model": second_order},
    ],
)
def test_one_model_in_every_form(table):
    assert_is(read(table), second_order)


@pytest.mark.parametrize(
    ("table", "formula"),
    [
        ({"tf": "-2^2 / (s + 1)"}, lambda s: -4 / (s + 1)),
        ({"tf": "1 / s / 2 * 3"}, lambda s: 1.5 / s),
        ({"tf": "2e-1s/(s+2π)"}, lambda s: 0.2 * s / (s + 2 * np.pi)),
        ({"tf": "3 / (s + 1) e^(-0.5 s)"}, lambda s: 3 * np.exp(-s / 2) / (s + 1)),
        ({"tf": "1 / (s + 2 + exp(-s))"}, lambda s: 1 / (s + 2 + np.exp(-s))),
        ({"tf": "1 / (s + 1)", "delay": "30 ms"}, lambda s: np.exp(-0.03 * s) / (s + 1)),
        ({"D": [[1, 2], [3, 4]]}, lambda s: [[1, 2], [3, 4]]),
        (
            {"pid": {"kp": 2, "ki": 3, "kd": 0.5, "filter_time": "10 ms"}},
            lambda s: 2 + 3 / s + 0.5 * s / (0.01 * s + 1),
        ),
        (
            {"pid": {"kp": 2, "ki": 3, "kd": 1, "filter_time": 0.1, "b": 0.5, "c": 0}},
            lambda s: [1 + 3 / s, -2 - 3 / s - s / (0.1 * s + 1)],
        ),
        (
            {"A": -2, "B": 1, "C": 1, "delays": [{"A": "[-1]", "delay": 0.3}]},
            lambda s: 1 / (s + 2 + np.exp(-0.3 * s)),
        ),
        (
            {"num": [[0, 1], [2, 3]], "den": [1, 4]},
            lambda s: np.array([[1], [2 * s + 3]]) / (s + 4),
        ),
        ({"num": [[[1], [2, 3]]], "den": [1, 4]}, lambda s: np.array([1, 2 * s + 3]) / (s + 4)),
    ],
)
def test_other_models(table, formula):
    assert_is(read(table), formula)


@pytest.mark.parametrize(
    "table",
    [
        {"tf": [["(s + 2) / (s + 3)", "3 / (s + 4)"], [0, "4 / s"]]},
        {"tf": "[(s + 2) / (s + 3), 3 / (s + 4); 0, 4 s / s^2]"},
        {"num": [[[1, 2], [3]], [0, [4]]], "den": [[[1, 3], [1, 4]], [1, [1, 0]]]},
        {"zeros": [[[-2], []], [[], []]], "poles": [[[-3], [-4]], [[], [0]]], "gain": "[1 3; 0 4]"},
    ],
)
def test_a_row_is_an_output(table):
    assert_is(read(table), lambda s: [[(s + 2) / (s + 3), 3 / (s + 4)], [0, 4 / s]])


@pytest.mark.parametrize(
    "table",
    [
        {"tf": "(2 z^-1 + z^-2) / (1 - 0.5 z^-1)"},
        {"num": [2, 1], "den": [1, -0.5, 0]},
        {"zeros": [-0.5], "poles": [0, 0.5], "gain": 2},
        {"tf": "(2 z + 1) / (z - 0.5)", "delay": "20 ms"},
        {"E": "[2 0; 0 1]", "A": "[1 0; 1 0]", "B": [2, 0], "C": [2, 1]},
    ],
)
def test_discrete_forms(table):
    model = read(table | {"discrete": True})
    assert_is(model, lambda z: (2 * z + 1) / (z * (z - 0.5)), discrete=True)


@pytest.mark.parametrize(
    "table",
    [
        {"tf": "k p / (s + p)"},
        {"num": ["k p"], "den": "[1 p]"},
        {"A": "-p", "B": 1, "C": "[k*p]"},
        {"lfr": {"states": 1, "blocks": [["p", 1]], "M": "[0 -1 1; 1 0 0; 0 k 0]"}},
    ],
)
def test_scheduled_forms(table):
    model = read(table, parameters={"p": [1, 3]}, constants={"half": 2, "k": "2 half"})
    assert_is(model.freeze({"p": 2.5}), lambda s: 10 / (s + 2.5))


def test_a_constant_named_e_is_not_eulers_number():
    assert_is(read({"tf": "e^2 / (s + e)"}, constants={"e": 3}), lambda s: 9 / (s + 3))


@pytest.mark.parametrize("modes", [10, 40])
def test_a_sum_of_many_modes_keeps_its_digits(modes):
    speeds = 1.0 + np.arange(modes)
    text = " + ".join(f"{w} / (s^2 + {w / 50} s + {w * w})" for w in speeds)
    model = read({"tf": text})
    assert_is(model, lambda s: np.sum(speeds / (s * s + speeds / 50 * s + speeds**2)), omega=speeds)


def test_a_sum_of_many_slow_modes_in_z_keeps_its_digits():
    poles = 1 - np.arange(1, 17) / 1000
    text = " + ".join(f"1 / (z - {pole})" for pole in poles)
    model = read({"tf": [[text, 1]], "discrete": True})
    assert_is(model, lambda z: [np.sum(1 / (z - poles)), 1], discrete=True)
    assert "loses too many digits" in refusal({"tf": f"({text}) / z", "discrete": True})


def test_a_long_filter_keeps_its_taps():
    taps = np.random.default_rng(0).normal(size=101).round(6)
    text = " + ".join(f"{tap} z^-{i}" for i, tap in enumerate(taps))
    model = read({"tf": text, "discrete": True})
    assert_is(model, lambda z: np.polyval(taps[::-1], 1 / z), discrete=True)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"tf": "1 / 2 s"}, "ambiguous"),
        ({"tf": "2^3^2"}, "ambiguous"),
        ({"tf": "7,854 / s"}, "7.854 or 7854"),
        ({"tf": "[(1/s) (2/s)]"}, "may separate two entries"),
        ({"tf": "1 / (z - 1)"}, "discrete = true"),
        ({"tf": "exp(2 s)"}, "not causal"),
        ({"D": "[7,854]"}, "one number or two"),
        ({"D": "[0,05]"}, "one number or two"),
        ({"D": "[-0.001 7,854; 0 -62,83]"}, "one number or two"),
        ({"D": "[1, 7,854]"}, "one number or two"),
        ({"D": "[2 pi, 1]"}, "may be a product"),
        ({"D": "[1 2; 3]"}, "rows have from 1 to 2"),
        ({"D": "[1 2 ... 9]"}, "unexpected"),
        ({"D": "1e3 * [1 2; 3 4]"}, "brackets"),
        ({"D": "[1 NaN]"}, "NaN"),
        ({"D": []}, "empty"),
        ({"num": [[1], [2]], "den": [1, 4]}, "a column"),
        ({"num": [[[1], [2]]], "den": [[[1, 1]], [[1, 2]]]}, "1 by 2 and 2 by 1"),
        ({"poles": ["-1+2j"], "gain": 1}, "no conjugate"),
        ({"poles": [[-1, 2], [-1, -2]], "gain": [[1], [1]]}, "as pairs"),
        ({"poles": [-1], "gain": []}, "controller"),
        ({"tf": "1/s", "num": [1]}, "both by tf and by num"),
        ({"variable": "K"}, "controller.file: this key is missing"),
        ({"model": control.tf(1, [1, 1]), "discrete": True}, "is continuous"),
        (SECOND_ORDER | {"E": [[1]]}, "E is 1 by 1"),
    ],
)
def test_what_may_be_read_two_ways_or_none_is_refused(table, words):
    assert words in refusal(table)


def test_a_constant_cannot_hide_the_imaginary_unit():
    table = {"poles": ["-1+2j", "-1-2j"], "gain": 1}
    assert "imaginary unit" in refusal(table, constants={"j": 0.1})


def weierstrass(rng, index, proper):
    """A descriptor model with a chain of algebraic states, in random coordinates and units."""
    k = int(rng.integers(0, 5))
    n = k + index
    E, A = np.eye(n), np.eye(n)
    E[k:, k:], A[:k, :k] = np.eye(index, k=1), rng.normal(size=(k, k)) - 3 * np.eye(k)
    B, C = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
    cut = k + int(rng.integers(index))
    if proper:  # the input enters the chain no further down than the output looks up it
        B[cut + 1 :], C[:, k:cut] = 0, 0
    finite = control.ss(A[:k, :k], B[:k], C[:, :k], -C[:, k:] @ B[k:])
    Q, Z = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    Q, Z = 10 ** rng.uniform(-6, 6, (n, 1)) * Q, Z * 10 ** rng.uniform(-1, 1, n)
    return {"E": Q @ E @ Z, "A": Q @ A @ Z, "B": Q @ B, "C": C @ Z}, finite


@pytest.mark.parametrize("index", [1, 2, 3])
def test_singular_descriptor_models(index):
    rng = np.random.default_rng(index)
    for _ in range(40):
        table, finite = weierstrass(rng, index, proper=True)
        if not finite.nstates and index == 1:
            continue
        model = read(table)
        assert model.states == finite.nstates
        assert_is(model, finite, rtol=1e-6)
        if index > 1:
            assert "improper" in refusal(weierstrass(rng, index, proper=False)[0])


def test_a_circuit_keeps_its_small_capacitor():
    """Nodal equations of two RC stages, of 1 F and 1 fF, behind a voltage source."""
    g, small = 1e-3, 1e-15
    E = np.diag([0, 1, small, 0])
    A = np.array([[-g, g, 0, 1], [g, -2 * g, g, 0], [0, g, -g, 0], [-1, 0, 0, 0]])
    model = read({"E": E, "A": A, "B": [0, 0, 0, 1], "C": [0, 0, 1, 0]})
    omega = np.array([1e-4, 1e-3, 1e12])
    s = 1j * omega
    wanted = g * g / ((s + 2 * g) * (small * s + g) - g * g)
    np.testing.assert_allclose(response(model, omega).ravel(), wanted, rtol=1e-6)


@pytest.mark.parametrize("kd", [1, 1e-6])
def test_a_descriptor_pid_with_no_filter_is_improper(kd):
    table = {"E": "[1 0 0; 0 0 1; 0 0 0]", "A": "[0 0 0; 0 1 0; 0 0 1]", "B": [1, 0, -1], "D": 2}
    assert "improper" in refusal(table | {"C": [1000, kd, 0]})
    assert_is(read(table | {"C": [1000, 0, 0]}), lambda s: 2 + 1000 / s)


def test_a_singular_pencil_is_refused():
    table = {"E": "[1 1; 1 1]", "A": "[2 2; 2 2]", "B": [1, 0], "C": [1, 0]}
    assert "singular for every s" in refusal(table)
