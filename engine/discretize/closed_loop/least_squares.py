"""Least squares over a family of controllers, by steps that never leave an allowed region."""

from collections.abc import Callable

import numpy as np

from zedloop.engine.discretize.closed_loop.parametrization import Family
from zedloop.engine.models.state_space import AnyArray, Array, ComplexArray

# A step that gains less than this share of the cost ends the descent.
STALLED = 1e-4
# Poles and directions are trusted to act linearly within a factor of e.
LONGEST_STEP = 1.0
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-12, 1e8


def descend(
    family: Family,
    x: Array,
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    steps: int,
    allowed: Callable[[Array], bool] = lambda _: True,
    scale: Array | None = None,
) -> Array:
    """Levenberg and Marquardt's method within the family's bounds.

    `scale` is the effect of each parameter, by which steps are measured; by default, on `residual`.
    """
    low, high = family.bounds
    errors, damping = residual(x), FIRST_DAMPING
    for _ in range(steps):
        J, cost = jacobian(x), errors @ errors
        downhill = -J.T @ errors
        sizes = np.linalg.norm(J, axis=0) if scale is None else scale.copy()
        # Without a floor, a pole that has almost no effect would be sent anywhere.
        sizes[: family.nonlinear] += np.sqrt(cost) if scale is None else 0.1 * scale.min()
        moving = effective(sizes) & ~((x <= low) & (downhill < 0) | (x >= high) & (downhill > 0))
        if not (cost and moving.any()):
            break
        U, weights, Vt = np.linalg.svd(J[:, moving] / sizes[moving], full_matrices=False)
        while True:
            step = np.zeros_like(x)
            step[moving] = -Vt.T @ (weights / (weights**2 + damping) * (U.T @ errors))
            step[moving] /= sizes[moving]
            trial = (x + step).clip(low, high)
            if np.abs(step[: family.nonlinear]).max(initial=0.0) <= LONGEST_STEP:
                found = residual(trial)
                if found @ found < cost and allowed(trial):
                    break
            damping *= 5
            if damping > MOST_DAMPING:
                return x
        x, errors, damping = trial, found, max(damping / 8, LEAST_DAMPING)
        if errors @ errors > (1 - STALLED) * cost:
            break
    return x


def effective(sizes: Array) -> AnyArray:
    """Which parameters have more effect than rounding; a pinned DC gain leaves some with none."""
    return np.asarray(sizes > 1e-13 * sizes.max(initial=0.0))


def real_parts(values: ComplexArray) -> Array:
    """Complex (points, rows, columns) as one real vector."""
    return np.append(values.real, values.imag)


def real_columns(slopes: ComplexArray) -> Array:
    """The derivatives (points, parameters, rows, columns) of what `real_parts` takes."""
    flat = np.moveaxis(slopes, 1, -1).reshape(-1, slopes.shape[1])
    return np.vstack([flat.real, flat.imag])
