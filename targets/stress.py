"""Stress inputs, which drive a controller into its limits and its fault paths."""

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.arrays import Array

# Samples for which a level is held, so that an output without direct feedthrough follows it.
HOLD = 4
# Multiples of the usual input. The largest reaches any limit, and is still far from overflow.
LEVELS = (1.0, 30.0, 1e3, 1e6)
# Rows with mixed signs and sizes at each level. Software floats take longest on unlike operands.
MIXED_ROWS = 24


def held_directions(directions: Array, samples: int) -> Array:
    """Each row and then each row's negative, held for `samples` steps."""
    return np.repeat(np.vstack([directions, -directions]), samples, axis=0)


def linear_range(limits: Array | None) -> float:
    """Half the distance from zero to the nearest limit: a command this small is never clamped."""
    edges = np.abs(np.inf if limits is None else limits).ravel()
    return float(edges[edges > 0].min(initial=np.inf) / 2)


def stress_rows(interface: Interface, inputs: Array, parameters: Array) -> tuple[Array, Array]:
    """Real inputs and parameters to run after the recorded ones, without a restart.

    Inputs that can ruin the state of a controller with no guard come last.
    """
    rng = np.random.default_rng(0)
    rows = np.hstack([inputs, parameters])
    finite = np.where(np.isfinite(rows), rows, 0.0) if len(rows) else np.zeros((1, rows.shape[1]))
    width = interface.inputs
    low, high = finite[:, width:].min(axis=0), finite[:, width:].max(axis=0)
    usual = np.abs(finite[:, :width]).max(axis=0)
    usual[usual == 0] = 1.0

    def scheduled(part: Array) -> Array:
        return np.hstack([part, rng.uniform(low, high, (len(part), len(low)))])

    def level(size: Array) -> Array:
        held = held_directions(np.vstack([np.eye(width), np.ones(width)]), HOLD)
        mixed = rng.choice([-1, 1], (MIXED_ROWS, width)) * rng.random((MIXED_ROWS, width)) ** 4
        return scheduled(np.vstack([held, mixed]) * size)

    def one_at_a_time(values: list[float], columns: range) -> Array:
        """Each value in each column, with an ordinary row after it to show the recovery."""
        part = scheduled(np.tile(usual, (2 * len(values) * len(columns), 1)))
        for row, (value, column) in enumerate((v, c) for v in values for c in columns):
            part[2 * row, column] = value
        return part

    far = 1e3 * (1 + np.abs(finite[:, width:]).max(initial=0))
    if interface.is_fixed_point:
        far = min(far, interface.full_scale - 1)
    out_of_range = one_at_a_time([far, -far], range(width, rows.shape[1]))
    if interface.is_fixed_point:
        count = np.array(interface.input_scales)
        full = count * interface.full_scale
        # Fixed point cannot be driven past full scale, so it is held there until it winds up.
        pinned = scheduled(held_directions(full[None], 64 * HOLD))
        parts = [level(count), level(usual), level(full / 8), level(full), pinned, out_of_range]
    else:
        kind = np.finfo(np.float32 if interface.arithmetic == "float32" else np.float64)
        parts = [level(np.full(width, float(kind.smallest_normal)))]
        with np.errstate(over="ignore"):
            parts += [level(usual * factor) for factor in LEVELS]
        parts += [out_of_range, one_at_a_time([np.inf, -np.inf, np.nan], range(rows.shape[1]))]
        # A finite input passes a guard, and may overflow behind it.
        parts.append(level(np.full(width, float(kind.max))))
    stress = np.vstack(parts)
    return stress[:, :width], stress[:, width:]
