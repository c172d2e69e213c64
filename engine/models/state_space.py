"""The linear time-invariant model, and the ways to connect models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.arrays import Array, ComplexArray
from zedloop.engine.errors import DesignError
from zedloop.engine.linalg.matrices import balancing


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u(t - delay), y = C x + D u(t - delay); x+ in place of x' when sampled.

    The delay is in seconds and common to all inputs. In a sampled model it is a whole number of
    samples, kept out of A so that a long one costs nothing.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    sample_time: float | None = None
    delay: float = 0.0

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.D.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.D)

    @property
    def delay_samples(self) -> int:
        return round(self.delay / self.sample_time) if self.sample_time else 0

    @property
    def order(self) -> int:
        """The states, with those that a sampled model's delay takes."""
        return self.states + self.delay_samples * self.inputs

    @property
    def delta_A(self) -> Array:
        """A in delta form: A - I when sampled, so that poles near z = 1 keep their digits.

        It is not divided by the sample time. A continuous model's is A itself.
        """
        return self.A if self.sample_time is None else self.A - np.eye(self.states)

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """Empty: a time-invariant model is a scheduled one with no parameters."""
        return {}

    def freeze(self, point: object) -> Self:
        return self

    def poles(self) -> ComplexArray:
        shift = 0.0 if self.sample_time is None else 1.0
        return np.linalg.eigvals(self.delta_A).astype(np.complex128) + shift

    def with_delta_A(self, delta_A: Array, B: Array, C: Array) -> "StateSpace":
        """The model with other state equations, given in delta form."""
        A = delta_A if self.sample_time is None else delta_A + np.eye(len(delta_A))
        return replace(self, A=A, B=B, C=C)


def state_space(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    D: ArrayLike | None = None,
    sample_time: float | None = None,
) -> StateSpace:
    """A checked model. A flat B is a column, a flat C a row, and a missing or scalar 0 D zero."""
    a, b, c = checked_matrix(A, "A"), checked_matrix(B, "B"), checked_matrix(C, "C")
    d = checked_matrix(0.0 if D is None else D, "D")
    if a.size == 0 and b.size == 0 and c.size == 0:
        return static(d, sample_time)
    n = len(a)
    if a.shape != (n, n):
        raise DesignError(f"A is {_size(a)}", "Make A square, with a row for each state.")
    if np.ndim(B) == 1 and n > 1:
        b = b.T
    if np.ndim(C) == 1 and n == 1:
        c = c.T
    if len(b) != n or b.size == 0:
        raise DesignError(f"B is {_size(b)} but A is {_size(a)}", f"Give B {n} rows.")
    if c.shape[1] != n or c.size == 0:
        raise DesignError(f"C is {_size(c)} but A is {_size(a)}", f"Give C {n} columns.")
    shape = (len(c), b.shape[1])
    if d.shape == (1, 1) and not d.any():
        d = np.zeros(shape)
    if d.shape != shape:
        raise DesignError(
            f"D is {_size(d)} but B is {_size(b)} and C is {_size(c)}",
            f"Make D {shape[0]} by {shape[1]}.",
        )
    return StateSpace(a, b, c, d, sample_time)


def checked_matrix(value: ArrayLike, name: str) -> Array:
    if np.iscomplex(value).any():
        raise DesignError(f"{name} has complex entries", "Give a real model.")
    matrix = np.atleast_2d(np.asarray(value).real.astype(np.float64))
    require_finite(name, matrix)
    return matrix


def require_finite(name: str, *parts: ArrayLike) -> None:
    if not all(np.isfinite(part).all() for part in parts):
        raise DesignError(f"{name} holds NaN or infinity", "Give finite numbers.")


def _size(matrix: Array) -> str:
    return f"{matrix.shape[0]} by {matrix.shape[1]}"


def static(gain: ArrayLike, sample_time: float | None = None) -> StateSpace:
    """A model with no states."""
    D = np.atleast_2d(np.asarray(gain, dtype=np.float64))
    p, m = D.shape
    return StateSpace(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), D, sample_time)


def series(first: StateSpace, second: StateSpace) -> StateSpace:
    """`first` feeding `second`, with the states of `first` leading."""
    gap = np.zeros((first.states, second.states))
    return StateSpace(
        np.block([[first.A, gap], [second.B @ first.C, second.A]]),
        np.vstack([first.B, second.B @ first.D]),
        np.hstack([second.D @ first.C, second.C]),
        second.D @ first.D,
        first.sample_time,
        first.delay + second.delay,
    )


def parallel(*models: StateSpace) -> StateSpace:
    """The sum of models that share their inputs, sample time and delay."""
    return replace(
        models[0],
        A=block_diagonal([model.A for model in models]),
        B=np.vstack([model.B for model in models]),
        C=np.hstack([model.C for model in models]),
        D=np.sum([model.D for model in models], axis=0),
    )


def diagonal(model: StateSpace, copies: int) -> StateSpace:
    """Copies of a model side by side, each with its own channels."""
    A, B, C, D = (block_diagonal([M] * copies) for M in (model.A, model.B, model.C, model.D))
    return replace(model, A=A, B=B, C=C, D=D)


def entry(model: StateSpace, output: int, input: int) -> StateSpace:
    """The path from one input to one output."""
    return replace(
        model, B=model.B[:, [input]], C=model.C[[output]], D=model.D[[output]][:, [input]]
    )


def block_diagonal(blocks: list[Array]) -> Array:
    """As scipy's block_diag, which in older versions wrongly gives an empty block a row."""
    rows, columns = (np.cumsum([0] + [block.shape[axis] for block in blocks]) for axis in (0, 1))
    matrix = np.zeros((rows[-1], columns[-1]))
    for i, block in enumerate(blocks):
        matrix[rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = block
    return matrix


def absorb_delay(model: StateSpace) -> StateSpace:
    """A sampled model with its delay written out as states."""
    m, n = model.inputs, model.delay_samples * model.inputs
    if n == 0:
        return model
    line = StateSpace(
        np.eye(n, k=-m), np.eye(n, m), np.eye(m, n, k=n - m), np.zeros((m, m)), model.sample_time
    )
    return series(line, replace(model, delay=0.0))


def balanced(model: StateSpace) -> StateSpace:
    """The same model with its states rescaled, without rounding, for the sake of eigensolvers."""
    s = balancing(model.delta_A, model.B, model.C)
    return replace(model, A=model.A * s / s[:, None], B=model.B / s[:, None], C=model.C * s)
