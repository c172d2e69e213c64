import json
from pathlib import Path

import numpy as np

from zedloop.engine.discretize.scheduled_analysis import metrics as open_loop
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.lfr import checked_lfr
from zedloop.engine.models.scheduled.realize import from_pid

REFERENCE = json.loads((Path(__file__).parent.parent / "data" / "lpv.json").read_text())
# The reference file's names, as (method, degree).
NAMES = {
    "exact": ("exact", None),
    "full_zoh": ("full-zoh", None),
    "foh": ("first-zero-hold", None),
    "rectangular": ("rectangular", None),
    "trapezoidal": ("trapezoidal", None),
    "ab3": ("adams-bashforth", None),
    **{f"poly{n}": ("polynomial", n) for n in (2, 3, 4)},
    **{f"pade{n}{n}": ("pade", n) for n in (1, 2, 3)},
}
TRAJECTORIES = [
    (case, name) for case, run in REFERENCE["trajectories"].items() for name in run["y"]
]


def reference_model(name, p_range=None):
    model = REFERENCE["models"][name]
    ranges = {"p": p_range or model["p_range"]}
    return checked_lfr(model["nx"], [("p", model["nw"])], model["M"], ranges)


def throttle_times(p):
    return -0.3074 * p**3 + 0.6981 * p**2 - 0.5325 * p + 0.165, 0.01 * p + 0.003


def throttle(p_range=(0, 1)):
    Ti, Td = throttle_times(symbol("p"))
    return from_pid(35000, 35000 / Ti, 35000 * Td, Td / 10, {"p": p_range})


def random_lfr(rng, states=3, inputs=2, outputs=2):
    """Dense and stable, with two parameters of which one has two blocks."""
    n = states
    M = rng.normal(size=(n + 4 + outputs, n + 4 + inputs))
    M[:, n : n + 4] *= 0.15
    M[:n, :n] -= 5 * np.eye(n)
    return checked_lfr(n, [("a", 2), ("b", 1), ("a", 1)], M, {"a": (-1, 1), "b": (0.2, 0.9)})


def random_schedule(rng, model, samples):
    low, high = np.array(list(model.ranges.values())).T
    return rng.uniform(low, high, size=(samples, len(low)))


def as_rows(signal):
    return np.asarray(signal, dtype=np.float64).reshape(len(signal), -1)


def simulate(model, method, T, inputs, schedule, degree=None):
    """The product's open-loop run, for signals that may be flat lists."""
    return open_loop.simulate(model, method, T, as_rows(inputs), as_rows(schedule), degree)


def relative_error(found, expected):
    expected = np.asarray(expected)
    return np.abs(np.reshape(found, expected.shape) - expected).max() / np.abs(expected).max()
