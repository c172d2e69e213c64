"""Least squares over the parameters of a controller."""

from collections.abc import Callable, Iterator

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.discretize.closed_loop.lifting import Lifted
from zedloop.engine.discretize.closed_loop.parametrization import Tunable
from zedloop.engine.fitting.levenberg_marquardt import levenberg_marquardt
from zedloop.engine.linalg.matrices import adjoint, real_rows

# A step that lowers the sum of squares by less than 0.01% is the last.
STALLED = 1 - (1 - 1e-4) ** 0.5
# Poles and input directions are trusted to act linearly within a factor of e.
LONGEST_STEP = 1.0
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-12, 1e8
FROBENIUS_STEPS = 25


def descend(
    start: Tunable,
    residual: Callable[[Tunable], Array],
    jacobian: Callable[[Tunable], Array],
    steps: int,
    feasible: Callable[[Tunable], bool] | None = None,
    scale: Array | None = None,
) -> Tunable:
    """Levenberg-Marquardt within the bounds on the parameters.

    Steps are measured by `scale`, the effect of each parameter; by default, that on the residual.
    """
    (low, high), nonlinear, first = start.bounds, start.nonlinear, FIRST_DAMPING

    def damped_steps(current: Tunable, errors: Array) -> Iterator[Tunable]:
        nonlocal first
        J, x, cost, damping = jacobian(current), current.x, errors @ errors, first
        downhill = -J.T @ errors
        sizes = np.linalg.norm(J, axis=0) if scale is None else scale.copy()
        # Without a floor, a pole that has almost no effect would take a huge step.
        sizes[:nonlinear] += np.sqrt(cost) if scale is None else 0.1 * scale.min()
        moving = effective(sizes) & ~((x <= low) & (downhill < 0) | (x >= high) & (downhill > 0))
        if not (cost and moving.any()):
            return
        U, weights, Vt = np.linalg.svd(J[:, moving] / sizes[moving], full_matrices=False)
        while damping <= MOST_DAMPING:
            step = np.zeros_like(x)
            step[moving] = -Vt.T @ (weights / (weights**2 + damping) * (U.T @ errors))
            step[moving] /= sizes[moving]
            if np.abs(step[:nonlinear]).max(initial=0.0) <= LONGEST_STEP:
                first = max(damping / 8, LEAST_DAMPING)  # for the next step, if this one is taken
                yield current.at((x + step).clip(low, high))
            damping *= 5

    return levenberg_marquardt(start, residual, damped_steps, steps, STALLED, feasible)


class FrobeniusCost:
    """The Frobenius norm of a lifted error, which is quadratic in K and ignores stability."""

    def __init__(self, lifted: Lifted, omega: Array) -> None:
        (U, self.left), (V, right) = np.linalg.qr(lifted.u), np.linalg.qr(adjoint(lifted.v))
        self.omega, self.s = omega, 1j * omega
        self.right, self.target = adjoint(right), adjoint(U) @ lifted.T @ V

    def residual(self, K: Tunable) -> Array:
        return real_parts(self.left @ K.response(self.s) @ self.right - self.target)

    def jacobian(self, K: Tunable) -> Array:
        return real_columns(self.left[:, None] @ K.slopes(self.s) @ self.right[:, None])

    def numerator(self, K: Tunable, like: ComplexArray | None = None) -> Tunable:
        """K with the best C and D for its poles, or with those nearest to the response `like`."""
        errors = self.residual(K)
        if like is not None:
            errors += real_parts(self.target - self.left @ like @ self.right)
        J = self.jacobian(K)[:, K.nonlinear :]
        sizes = np.linalg.norm(J, axis=0)
        used, x = effective(sizes), K.x.copy()
        step = np.linalg.lstsq(J[:, used] / sizes[used], errors, rcond=1e-10)[0]
        x[K.nonlinear :][used] -= step / sizes[used]
        return K.at(x)

    def minimised(self, K: Tunable) -> Tunable:
        return descend(K, self.residual, self.jacobian, FROBENIUS_STEPS)


def effective(sizes: Array) -> AnyArray:
    """Which parameters have more effect than rounding. With a pinned DC gain, some have none."""
    return np.asarray(sizes > 1e-13 * sizes.max(initial=0.0))


def real_parts(values: ComplexArray) -> Array:
    """Complex (points, rows, columns) as one real vector."""
    return np.append(values.real, values.imag)


def real_columns(slopes: ComplexArray) -> Array:
    """The Jacobian of `real_parts`, from derivatives shaped (points, parameters, rows, columns)."""
    return real_rows(np.moveaxis(slopes, 1, -1))
