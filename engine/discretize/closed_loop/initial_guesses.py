"""Where the searches start: several sets of poles, each given a numerator by least squares."""

from collections.abc import Iterator

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.discretize.closed_loop import parametrization
from zedloop.engine.discretize.closed_loop.least_squares import FrobeniusCost
from zedloop.engine.discretize.closed_loop.parametrization import Structure, Tunable
from zedloop.engine.linalg.gramians import balanced_truncation
from zedloop.engine.linalg.matrices import adjoint, real_rows
from zedloop.engine.models.frequency import Resolvent
from zedloop.engine.models.state_space import StateSpace, balanced, block_diagonal
from zedloop.engine.models.zpk import from_zpk

RANDOM_GUESSES = 5
# Guesses whose weighted responses differ by less than this fraction of their error are the same.
SAME = 0.02
# Truncation drops states whose Hankel singular value is below this fraction of the largest.
NEGLIGIBLE = 1e-10


def initial_guesses(
    structure: Structure,
    stable: StateSpace,
    free: int,
    cost: FrobeniusCost,
    analog: ComplexArray,
    poles: ComplexArray,
) -> list[Tunable]:
    """Distinct controllers with `free` fitted poles.

    `stable` is the analog controller's stable part, `analog` its whole response on the cost's grid,
    and `poles` a further set of poles to try, in w.
    """
    found: list[Tunable] = []
    for i, (A, B) in enumerate(_pole_sets(structure.h, stable, free, cost, poles)):
        blank = parametrization.with_poles(structure, A, B)
        nearest = cost.numerator(blank)
        found += [cost.minimised(nearest), nearest]
        if i == 0:
            found.append(cost.numerator(blank, analog))
    distinct: dict[Tunable, Array] = {}
    for guess in found:
        errors = cost.residual(guess)
        apart = SAME * np.linalg.norm(errors)
        if all(np.linalg.norm(errors - other) > apart for other in distinct.values()):
            distinct[guess] = errors
    return list(distinct)


def _pole_sets(
    h: float, stable: StateSpace, free: int, cost: FrobeniusCost, poles: ComplexArray
) -> Iterator[tuple[Array, Array]]:
    """A and B in w: of the analog controller, of `poles`, and at random."""
    rng = np.random.default_rng(0)
    w = np.tanh(cost.s * h / 2)
    # Random poles are drawn where the weights say that K matters, and on up to Nyquist.
    weight = np.linalg.norm(cost.target, axis=(1, 2))
    slow = min(np.abs(w)[weight >= 0.5 * weight.max()].max(), 1.0) / 5

    def padded(A: Array, B: Array) -> tuple[Array, Array]:
        blocks = [A]
        while (left := free - sum(map(len, blocks))) > 0:
            size, zeta = np.exp(rng.uniform(np.log([slow, 0.1]), np.log([2.0, 1.5])))
            blocks.append(size * np.array([[-2 * zeta, 1], [-1, 0]] if left > 1 else [[-1.0]]))
        return block_diagonal(blocks), np.vstack([B, rng.normal(size=(free - len(A), B.shape[1]))])

    model = parametrization.matched(balanced(stable), h)
    if free >= model.states or not free:
        yield padded(model.A[:free, :free], model.B[:free])
    else:
        yield padded(*_truncated(model, free, w, cost.left, cost.right))
        yield padded(*_truncated(model, free, w, np.eye(model.outputs), np.eye(model.inputs)))
    if poles.size:
        given = from_zpk([], poles, 1.0)
        yield padded(given.A, given.B)
    for _ in range(RANDOM_GUESSES if free else 0):
        yield padded(model.A[:0, :0], model.B[:0])


def _truncated(
    model: StateSpace, order: int, w: ComplexArray, left: AnyArray, right: AnyArray
) -> tuple[Array, Array]:
    """A and B after frequency-weighted balanced truncation (Enns), with Gramians by quadrature."""
    resolvent, eye = Resolvent(model.A, model.B, model.C), np.eye(model.states)
    w = 1j * np.minimum(np.abs(w), 1e3)
    root = np.sqrt(np.gradient(np.abs(w)))[:, None, None]

    def factor(samples: ComplexArray) -> Array:
        return np.asarray(np.linalg.qr(real_rows(root * samples), mode="r")).T

    controllability = factor(adjoint(resolvent.product(eye, w, model.B) @ right))
    observability = factor(left @ resolvent.product(model.C, w, eye))
    into, back, _ = balanced_truncation(controllability, observability, NEGLIGIBLE, order)
    return into @ model.A @ back, into @ model.B
