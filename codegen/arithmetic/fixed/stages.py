"""Rows of integer products, with the finest weights that cannot overflow the accumulator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from zedloop.engine.arrays import AnyArray, Array

# No finer than float64 can hold beside 1, so that the model of the code is exact.
MOST_SHIFT = 52
# A truncating sum is for speed. After a longer shift gcc keeps the result in 64 bits, which
# triples the cost of its products.
MOST_TRUNCATED = 31
# The accumulator is checked in float64, and this covers the rounding of that check.
FILL = 1 - 1e-9
# Sources up to this size are q15 values, or their excess over a limit.
SHORT = 2**24


class DoesNotFit(Exception):
    """These word lengths cannot hold this realisation."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Each result is (weights @ sources) / 2^shift, rounded to nearest or, if truncated, down."""

    weights: Array  # whole numbers
    shifts: AnyArray
    accumulator: int  # bits
    truncates: bool = False

    @property
    def values(self) -> Array:
        return np.asarray(self.weights / 2.0 ** self.shifts[:, None])

    def rounding(self, sources: int | None = None) -> Array:
        """The most that rounding moves each result, if only the first `sources` are not zero."""
        most = 1.0 if self.truncates else 0.5
        return np.asarray(most * (self.values[:, :sources] % 1).any(axis=1))

    def peaks(self, sources: Array) -> Array:
        return np.asarray(np.ceil(np.abs(self.values) @ sources / FILL))

    def rows(self, chosen: AnyArray | slice) -> "Stage":
        return replace(self, weights=self.weights[chosen], shifts=self.shifts[chosen])


def quantize(
    rows: Array, peaks: Array, accumulator: int, spare: float = 0.0, truncates: bool = False
) -> Stage:
    """`rows` weigh sources whose sizes stay within `peaks`.

    No partial sum can overflow, in any order, even with a half for rounding, a carried remainder
    and `spare` added.
    """
    weights, shifts = np.zeros_like(rows), np.zeros(len(rows), dtype=int)
    most = MOST_TRUNCATED if truncates else MOST_SHIFT
    for i, row in enumerate(rows):
        if row.any():
            weights[i], shifts[i] = _finest(row, peaks, accumulator, spare, most)
    return Stage(weights, shifts, accumulator, truncates)


def _finest(
    row: Array, peaks: Array, accumulator: int, spare: float, most: int
) -> tuple[Array, int]:
    room = FILL * (2.0 ** (accumulator - 1) - 1) - spare
    # A product of two 32-bit words is one instruction. But beside such a word, a short source
    # needs a longer weight, or the others would be left with few digits.
    short = peaks <= SHORT
    longer = short & bool(row[~short].any()) & (accumulator == 64)
    largest = np.where(longer, 2.0**47, 2.0**31) - 1
    if not np.isfinite(size := np.abs(row) @ peaks + 1):
        raise DoesNotFit
    for shift in range(min(math.floor(math.log2(room / size)) + 1, most), -1, -1):
        weights = np.rint(row * 2.0**shift)
        if np.abs(weights) @ peaks + 2.0**shift <= room and np.all(np.abs(weights) <= largest):
            while shift and not (weights % 2).any():
                weights, shift = weights / 2, shift - 1
            return weights, shift
    raise DoesNotFit
