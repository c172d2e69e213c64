"""The linear fractional representation of a gain-scheduled model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import Point, Ranges, describe, ends, named
from zedloop.engine.models.scheduled.well_posedness import find_singularity
from zedloop.engine.models.state_space import StateSpace, checked_matrix


@dataclass(frozen=True, eq=False)
class LFR:
    """[x'; z; y] = M [x; w; u] and w = Delta z; x+ in place of x' when sampled.

    M = [A B1 B2; C1 D11 D12; C2 D21 D22]. Delta is diagonal: for each of `blocks`, its parameter
    less that parameter's offset, repeated. The first `ahead` channels take the next sample's
    parameters. Arrays of parameter values follow the order of `ranges`.
    """

    M: Array
    states: int
    blocks: tuple[tuple[str, int], ...]
    ranges: Ranges
    sample_time: float | None = None
    offsets: Mapping[str, float] = field(default_factory=dict)
    ahead: int = 0
    # An LFR holds a delay only as states.
    delay: ClassVar[float] = 0.0
    delay_samples: ClassVar[int] = 0

    @property
    def size(self) -> int:
        """The size of Delta."""
        return sum(size for _, size in self.blocks)

    @property
    def inputs(self) -> int:
        return int(self.M.shape[1]) - self.states - self.size

    @property
    def outputs(self) -> int:
        return len(self.M) - self.states - self.size

    @property
    def order(self) -> int:
        return self.states

    @property
    def owner(self) -> AnyArray:
        """For each channel of Delta, the index of its parameter."""
        names = list(self.ranges)
        return np.array([names.index(n) for n, size in self.blocks for _ in range(size)], dtype=int)

    @property
    def origin(self) -> Array:
        """The parameter values at which Delta is zero."""
        return np.array([self.offsets.get(name, 0.0) for name in self.ranges])

    @property
    def matrices(self) -> tuple[Array, ...]:
        """A, B1, B2, C1, D11, D12, C2, D21, D22."""
        cuts = [self.states, self.states + self.size]
        return tuple(part for rows in np.split(self.M, cuts) for part in np.split(rows, cuts, 1))

    @property
    def D11(self) -> Array:
        channels = slice(self.states, self.states + self.size)
        return self.M[channels, channels]

    def closed(self, points: Array, following: Array | None = None) -> Array:
        """[A B; C D] at each row of `points`. `following` holds the next sample's points."""
        A, B1, B2, C1, D11, D12, C2, D21, D22 = self.matrices
        delta = (points - self.origin)[:, self.owner]
        if following is not None:
            delta[:, : self.ahead] = (following - self.origin)[:, self.owner[: self.ahead]]
        z = np.linalg.solve(np.eye(self.size) - D11 * delta[:, None], np.hstack([C1, D12])[None])
        w = delta[:, :, None] * z
        return np.asarray(np.block([[A, B2], [C2, D22]]) + np.vstack([B1, D21]) @ w)

    def frozen_poles(self, points: Array) -> AnyArray:
        """The poles at each row of `points`."""
        return np.linalg.eigvals(self.closed(points)[:, : self.states, : self.states])

    def values(self, point: Mapping[str, float] | ArrayLike) -> Array:
        """A point, given by name or in order, as an array."""
        if isinstance(point, Mapping):
            if missing := [name for name, _ in self.blocks if name not in point]:
                raise DesignError(f"{missing[0]} has no value", "Give one for each parameter.")
            return np.array([point.get(n, low) for n, (low, _) in self.ranges.items()], dtype=float)
        return np.asarray(point, dtype=np.float64).ravel()

    def freeze(self, point: Mapping[str, float] | ArrayLike) -> StateSpace:
        """The time-invariant model that results when the parameters stay at `point`."""
        values = self.values(point)
        try:
            return unpacked(self.closed(values[None])[0], self.states, self.sample_time)
        except np.linalg.LinAlgError:
            raise ill_posed(named(self.ranges, values)) from None


Model = StateSpace | LFR


def as_lfr(model: Model) -> LFR:
    """Any model as an LFR, without its delay. A time-invariant one has an empty Delta."""
    if isinstance(model, LFR):
        return model
    M = np.vstack([np.hstack([model.A, model.B]), np.hstack([model.C, model.D])])
    return LFR(M, model.states, (), {}, model.sample_time)


def unpacked(system: Array, n: int, sample_time: float | None) -> StateSpace:
    """The model whose [A B; C D] is `system`, with n states."""
    return StateSpace(system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], sample_time)


def checked_lfr(
    states: int,
    blocks: Sequence[tuple[str, int]],
    M: ArrayLike,
    ranges: Ranges,
    sample_time: float | None = None,
    offsets: Mapping[str, float] | None = None,
) -> LFR:
    """An LFR whose sizes agree and which is proved well posed over its box."""
    for name, size in blocks:
        if not size:
            remedy = 'Give a parameter and a size of 1 or more, as ["p", 2].'
            raise DesignError(f"{(name, size)!r} is no block of Delta", remedy)
    for name in [name for name, _ in blocks] + list(offsets or ()):
        if name not in ranges:
            raise undeclared(name)
    model = LFR(checked_matrix(M, "M"), states, tuple(blocks), ranges, sample_time, offsets or {})
    if np.ndim(M) != 2:
        raise DesignError("M is no matrix of numbers", "Give rows of numbers, all of one length.")
    if min(model.inputs, model.outputs) < 1:
        raise DesignError(
            f"M is {len(model.M)} by {model.M.shape[1]}, but {states} states and blocks of total "
            f"size {model.size} leave it no {'input' if model.inputs < 1 else 'output'}",
            "M = [A B1 B2; C1 D11 D12; C2 D21 D22] has states + size + outputs rows and "
            "states + size + inputs columns. Correct `states`, the block sizes or M.",
        )
    require_well_posed(model)
    return model


def undeclared(name: str) -> DesignError:
    return DesignError(
        f"the parameter {name} is not declared", f"Add `{name} = [low, high]` under [parameters]."
    )


def ill_posed(point: Point) -> DesignError:
    return DesignError(
        f"the model is ill-posed at {describe(point)}: I - D11 Delta is singular there, "
        "which is a division by zero",
        "Narrow the ranges under [parameters], or correct the model.",
    )


def require_well_posed(model: LFR) -> None:
    """Refuse, naming a point, unless I - D11 Delta is proved invertible over the whole box."""
    low, high = ends(model.ranges)
    found = find_singularity(model.D11, model.owner, low - model.origin, high - model.origin)
    if found is None:
        return
    used = dict(model.blocks)
    point = {n: v for n, v in named(model.ranges, found.point + model.origin).items() if n in used}
    if found.certain:
        raise ill_posed(point)
    raise DesignError(
        f"the model cannot be proved well posed: I - D11 Delta is nearly singular around "
        f"{describe(point)}",
        "Narrow the ranges under [parameters].",
    )
