"""The modes of a model that do not decay, set apart so that they can be carried over exactly."""

from dataclasses import replace

import numpy as np

from zedloop.engine.models.frequency_model import SLOWEST, FrequencyModel
from zedloop.engine.models.modes import NULL, minimal, split, split_integrators
from zedloop.engine.models.state_space import Array, StateSpace, balanced, parallel, static

# A pole with less damping than this is undamped; rounding moves a repeated one about as far.
UNDAMPED = 1e-8
# How closely a polynomial must follow the response near 0 for its coefficients to be the series.
SERIES = 1e-11
# Coefficients found that way are zero below this share of their entry's largest.
SERIES_NOISE = 1e-7


def chain_length(chain: StateSpace, whole: StateSpace) -> int:
    """The order of the pole that a chain of integrators gives the response of the whole model."""
    whole = balanced(whole)
    rounding = NULL * np.abs(whole.B).max(initial=0.0) * np.abs(whole.C).max(initial=0.0)
    length, reached = 0, chain.B
    for power in range(chain.states):
        if np.abs(chain.C @ reached).max() > rounding:
            length = power + 1
        reached, rounding = chain.A @ reached, rounding * np.abs(chain.A).max()
    return length


def split_lasting(model: StateSpace) -> tuple[StateSpace, StateSpace]:
    """A continuous model's integrators, undamped and unstable modes, and the stable rest with D."""
    chain, rest = split_integrators(replace(model, delay=0.0))
    others, stable, _ = split(rest, lambda poles: poles.real >= -UNDAMPED * np.abs(poles))
    return parallel(chain, minimal(others)), stable


def series_at_zero(model: FrequencyModel, band: float) -> tuple[Array, float]:
    """The coefficients of s^-q ... s^0 in the undelayed response, and how far up the series holds.

    Only the imaginary axis is used, since a callable may mean nothing off it.
    """
    q, bare = model.integrators, replace(model, delay=0.0)
    x = np.cos(np.linspace(0, 0.47 * np.pi, 12))
    powers = (1j * x[:, None]) ** np.arange(q + 8)
    basis = np.vstack([powers.real, powers.imag])
    tried = []
    for reach in band * 0.25 ** np.arange(1, max(np.log(band / SLOWEST) / np.log(4), 3)):
        values = (bare(reach * x) * ((1j * x) ** q)[:, None, None]).reshape(len(x), -1)
        data = np.vstack([values.real, values.imag])
        series = np.linalg.lstsq(basis, data)[0]
        sizes = np.abs(data).max(axis=0)
        sizes = np.maximum(sizes, SERIES_NOISE * sizes.max()) + np.finfo(float).tiny
        series[np.abs(series) < SERIES_NOISE * sizes] *= 0.0
        misfit = np.abs(basis @ np.linalg.lstsq(basis, data)[0] - data) / sizes
        scaled = series[: q + 1] * reach ** np.arange(q, -1, -1)[:, None]
        tried.append((misfit.max(), scaled.reshape(q + 1, model.outputs, model.inputs), reach))
        if misfit.max() < SERIES:
            break
    _, coefficients, reach = min(tried, key=lambda attempt: attempt[0])
    return coefficients, float(reach)


def integrator_chain(coefficients: Array, speed: float, noise: float = SERIES_NOISE) -> StateSpace:
    """The fewest integrators with these coefficients of s^-q ... s^-1 (Ho and Kalman's method).

    The terms are compared at the frequency `speed`, and directions below `noise` left out.
    """
    q, p, m = coefficients.shape
    if not coefficients.any():
        return static(np.zeros((p, m)))
    terms = coefficients[::-1] / speed ** np.arange(1, q + 1)[:, None, None]
    rows, columns = channel_sizes(np.abs(terms).max(axis=0))
    terms = np.concatenate([terms / rows / columns, np.zeros((q, p, m))])
    H, shifted = (
        np.block([[terms[i + j + step] for j in range(q)] for i in range(q)]) for step in (0, 1)
    )
    U, sigma, Vt = np.linalg.svd(H)
    k = int(np.sum(sigma > (noise if min(p, m) > 1 else NULL) * sigma[0]))
    root = np.sqrt(sigma[:k])
    A = (U[:, :k] / root).T @ shifted @ Vt[:k].T / root
    B, C = root[:, None] * Vt[:k, :m] * columns, U[:p, :k] * root * rows
    for i in range(k):  # turn the weakest direction to the front, and make it exactly null
        Q = np.linalg.svd(A[i:, i:])[2][::-1].T
        A[:, i:], C[:, i:] = A[:, i:] @ Q, C[:, i:] @ Q
        A[i:], B[i:] = Q.T @ A[i:], Q.T @ B[i:]
        A[i:, i] = 0.0
    return StateSpace(A * speed, B * speed, C, np.zeros((p, m)))


def channel_sizes(gains: Array) -> tuple[Array, Array]:
    """A column and a row of sizes that bring every output's and input's largest gain to 1."""
    rows = gains.max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    columns = (gains / rows).max(axis=0, keepdims=True)
    columns[columns == 0] = 1.0
    return rows, columns
