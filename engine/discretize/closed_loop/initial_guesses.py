"""Where the searches start: several sets of poles, each given a numerator by least squares."""

from collections.abc import Iterator

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import adjoint
from zedloop.engine.discretize.closed_loop.least_squares import (
    descend,
    effective,
    real_columns,
    real_parts,
)
from zedloop.engine.discretize.closed_loop.lifting import Lifted
from zedloop.engine.discretize.closed_loop.parametrization import Family, Frame, matched, with_poles
from zedloop.engine.models.frequency import Resolvent
from zedloop.engine.models.state_space import (
    Array,
    ComplexArray,
    StateSpace,
    balanced,
    block_diagonal,
)
from zedloop.engine.models.zpk import from_zpk

Member = tuple[Family, Array]

RANDOM_STARTS = 5
FIT_STEPS = 25
# Two starts whose weighted responses differ by this share of their error are the same start.
SAME = 0.02
# A Hankel singular value this small, relative to the largest, belongs to no state.
HIDDEN = 1e-10


class Surrogate:
    """The Frobenius norm of a lifted error: linear least squares in K, and blind to stability."""

    def __init__(self, lifted: Lifted, omega: Array) -> None:
        (U, self.left), (V, right) = np.linalg.qr(lifted.u), np.linalg.qr(adjoint(lifted.v))
        self.omega, self.s = omega, 1j * omega
        self.right, self.target = adjoint(right), adjoint(U) @ lifted.T @ V

    def residual(self, family: Family, x: Array) -> Array:
        return real_parts(self.left @ family.response(x, self.s) @ self.right - self.target)

    def jacobian(self, family: Family, x: Array) -> Array:
        return real_columns(self.left[:, None] @ family.slopes(x, self.s) @ self.right[:, None])

    def numerator(self, family: Family, x: Array, like: ComplexArray | None = None) -> Array:
        """The best C and D for these poles; or those that come nearest to the response `like`."""
        errors = self.residual(family, x)
        if like is not None:
            errors += real_parts(self.target - self.left @ like @ self.right)
        J = self.jacobian(family, x)[:, family.nonlinear :]
        sizes = np.linalg.norm(J, axis=0)
        used, fitted = effective(sizes), x.copy()
        step = np.linalg.lstsq(J[:, used] / sizes[used], errors, rcond=1e-10)[0]
        fitted[family.nonlinear :][used] -= step / sizes[used]
        return fitted

    def fitted(self, family: Family, x: Array) -> Array:
        return descend(
            family,
            x,
            lambda x: self.residual(family, x),
            lambda x: self.jacobian(family, x),
            FIT_STEPS,
        )


def starts(
    frame: Frame,
    stable: StateSpace,
    free: int,
    surrogate: Surrogate,
    analog: ComplexArray,
    poles: ComplexArray,
) -> list[Member]:
    """Distinct controllers with `free` fitted poles, given the analog controller's stable part,
    its whole response on the surrogate's grid, and further `poles` in w that are worth a try."""
    found: list[Member] = []
    for i, (A, B) in enumerate(_seeds(frame, stable, free, surrogate, poles)):
        family, x = with_poles(frame, A, B)
        nearest = surrogate.numerator(family, x)
        found += [(family, surrogate.fitted(family, nearest)), (family, nearest)]
        if i == 0:
            found.append((family, surrogate.numerator(family, x, analog)))
    distinct: list[Member] = []
    seen: list[Array] = []
    for member in found:
        errors = surrogate.residual(*member)
        if all(np.linalg.norm(errors - other) > SAME * np.linalg.norm(errors) for other in seen):
            distinct.append(member)
            seen.append(errors)
    return distinct


def _seeds(
    frame: Frame, stable: StateSpace, free: int, surrogate: Surrogate, poles: ComplexArray
) -> Iterator[tuple[Array, Array]]:
    rng = np.random.default_rng(0)
    w = np.tanh(surrogate.s * frame.h / 2)
    # Random poles are drawn where the weights say that K matters, and on up to Nyquist.
    weight = np.linalg.norm(surrogate.target, axis=(1, 2))
    slow = min(np.abs(w)[weight >= 0.5 * weight.max()].max(), 1.0) / 5

    def padded(A: Array, B: Array) -> tuple[Array, Array]:
        blocks = [A]
        while (left := free - sum(map(len, blocks))) > 0:
            size, zeta = np.exp(rng.uniform(np.log([slow, 0.1]), np.log([2.0, 1.5])))
            blocks.append(size * np.array([[-2 * zeta, 1], [-1, 0]] if left > 1 else [[-1.0]]))
        return block_diagonal(blocks), np.vstack([B, rng.normal(size=(free - len(A), B.shape[1]))])

    model = matched(balanced(stable), frame.h)
    if free >= model.states or not free:
        yield padded(model.A[:free, :free], model.B[:free])
    else:
        yield padded(*_truncated(model, free, w, surrogate.left, surrogate.right))
        yield padded(*_truncated(model, free, w, np.eye(model.outputs), np.eye(model.inputs)))
    if poles.size:
        given = from_zpk([], poles, 1.0)
        yield padded(given.A, given.B)
    for _ in range(RANDOM_STARTS if free else 0):
        yield padded(model.A[:0, :0], model.B[:0])


def _truncated(
    model: StateSpace,
    order: int,
    w: ComplexArray,
    left: ComplexArray | Array,
    right: ComplexArray | Array,
) -> tuple[Array, Array]:
    """A and B after frequency-weighted balanced truncation (Enns), with Gramians by quadrature."""
    resolvent, eye = Resolvent(model.A, model.B, model.C), np.eye(model.states)
    w = 1j * np.minimum(np.abs(w), 1e3)
    root = np.sqrt(np.gradient(np.abs(w)))[:, None, None]

    def factor(samples: ComplexArray) -> Array:
        rows = (root * samples).reshape(-1, model.states)
        return np.asarray(np.linalg.qr(np.vstack([rows.real, rows.imag]), mode="r"))

    reach = factor(adjoint(resolvent.product(eye, w, model.B) @ right))
    sight = factor(left @ resolvent.product(model.C, w, eye))
    U, sizes, Vt = np.linalg.svd(sight @ reach.T)
    k = min(order, int(np.sum(sizes > HIDDEN * sizes[0])))
    into, back = (U[:, :k] / np.sqrt(sizes[:k])).T @ sight, reach.T @ Vt[:k].T / np.sqrt(sizes[:k])
    return into @ model.A @ back, into @ model.B


def softened(member: Member, gain: float) -> Member:
    """The controller with less gain, but for what `preserve_dc` pins."""
    family, x = member
    return family, np.append(x[: family.nonlinear], gain * x[family.nonlinear :])
