"""A continuous model behind a zero-order hold, stepped exactly."""

import math

import numpy as np
from scipy import linalg

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.engine.linalg.matrices import balancing
from zedloop.engine.models.state_space import StateSpace

# A delay within this many samples of a whole number is that number: 0.3 / 0.1 is not 3 in binary.
WHOLE_SAMPLE = 1e-9


def flow(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """e^(A t) - I and the integral of e^(A s) B over 0..t. A is never inverted.

    When t is short, the first is summed without its leading I, so that it keeps its digits.
    """
    n = len(A)
    if n == 0:
        return A, B
    s = balancing(A)
    scaled = A * s / s[:, None] * time
    scaled_B, size = B / s[:, None] * time, np.abs(scaled).sum(axis=1).max()
    if size < 1:
        # The series of (e^X - I) / X, by Horner's rule, until its terms are below rounding.
        terms = next(k for k in range(1, 20) if size**k / math.factorial(k + 1) < 1e-17) + 3
        mean = eye = np.eye(n)
        for k in range(terms, 1, -1):
            mean = eye + scaled @ mean / k
        return scaled @ mean * s[:, None] / s, mean @ scaled_B * s[:, None]
    sizes = np.abs(scaled_B).max(axis=0) + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        whole = linalg.expm(
            np.block([[scaled, scaled_B / sizes], [np.zeros((len(sizes), n + len(sizes)))]])
        )
    if not np.isfinite(whole).all():
        raise DesignError(
            f"an unstable mode overflows within {time:g} s", "Shorten it.", "sample_time"
        )
    return (whole[:n, :n] - np.eye(n)) * s[:, None] / s, whole[:n, n:] * sizes * s[:, None]


def ramp_flow(A: Array, B: Array, time: float) -> tuple[Array, Array, Array]:
    """The two results of `flow`, and the state that inputs rising from 0 to 1 leave behind."""
    n, m = B.shape
    ramped = np.block([[A, B], [np.zeros((m, n + m))]])
    whole, slope = flow(ramped, np.eye(n + m, m, -n) / time, time)
    return whole[:n, :n], whole[:n, n:], slope[:n]


def split_delay(delay: float, sample_time: float) -> tuple[int, float]:
    """Whole samples, and the seconds left over, from 0 up to but not including a sample."""
    samples = delay / sample_time
    if abs(samples - round(samples)) <= WHOLE_SAMPLE:
        return round(samples), 0.0
    return math.floor(samples), delay - math.floor(samples) * sample_time


def loop_delay(delay: float, sample_time: float) -> tuple[int, float]:
    """As `split_delay`, but a whole last sample counts as the fraction.

    In a loop the sampler then always sees the older of the two inputs that act in a period. With
    no delay at all it reads just before the output changes, as it does on a chip.
    """
    whole, fraction = split_delay(delay, sample_time)
    return (whole - 1, sample_time) if whole and not fraction else (whole, fraction)


def delayed_inputs(A: Array, B: Array, sample_time: float, fraction: float) -> tuple[Array, Array]:
    """What the newer and the older input add to the next state, when the newer comes late."""
    delta_A, newer = flow(A, B, sample_time - fraction)
    early = flow(A, B, fraction)[1]
    return newer, early + delta_A @ early


def with_older_input(
    model: StateSpace, delta_A: Array, newer: Array, older: Array, sample_time: float
) -> StateSpace:
    """A model sampled with a fraction of a sample of delay: the older input is a further state."""
    n, m = model.B.shape
    A = np.block([[np.eye(n) + delta_A, older], [np.zeros((m, n + m))]])
    B, C = np.vstack([newer, np.eye(m)]), np.hstack([model.C, model.D])
    return StateSpace(A, B, C, np.zeros_like(model.D), sample_time)
