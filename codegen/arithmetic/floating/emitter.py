"""Sums of products in floating point, written out or as loops over tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from zedloop.codegen.ir.nodes import (
    INDEX,
    Assign,
    Constant,
    Expression,
    For,
    Let,
    Operation,
    Statement,
    Table,
    Variable,
)
from zedloop.engine.models.state_space import Array

TERMS_IN_A_LINE = 3


@dataclass(frozen=True)
class Sums:
    type: str
    fused: bool

    def rounded(self, values: Array) -> Array:
        """As the C holds them: zero below the normal range, where chips flush, compilers warn."""
        kind = np.finfo("f4" if self.type == "float" else "f8")
        held = np.clip(values, -kind.max, kind.max).astype(kind.dtype).astype(np.float64)
        return np.where(np.abs(held) < kind.tiny, 0.0, held)

    def add_product(self, total: Expression, a: Expression, b: Expression) -> Expression:
        return Operation(self.type, "fma", (a, b, total)) if self.fused else total + a * b

    def named(
        self, name: str, weights: Sequence[float] | Array, sources: Sequence[Expression]
    ) -> tuple[list[Statement], Expression]:
        """Code for a weighted sum, and its value: the variable `name`, unless it is a mere copy."""
        terms = [(float(w), x) for w, x in zip(weights, sources, strict=True) if w]
        # Starting from a term that needs no product lets every other one fuse.
        terms.sort(key=lambda term: term[0] != 1)
        if not terms:
            return [], Constant(self.type, 0.0)
        (weight, source), result = terms[0], Variable(self.type, name)
        if len(terms) == 1 and weight == 1:
            return [], source
        total = {1.0: source, -1.0: -source}.get(weight, Constant(self.type, weight) * source)
        if not self.fused and len(terms) <= TERMS_IN_A_LINE:
            for weight, source in terms[1:]:
                total = self._add(total, weight, source)
            return [Let(result, total)], result
        body: list[Statement] = [Let(result, total)]
        body += [Assign(result, self._add(result, weight, source)) for weight, source in terms[1:]]
        return body, result

    def _add(self, total: Expression, weight: float, source: Expression) -> Expression:
        if abs(weight) == 1:
            return total + source if weight > 0 else total - source
        if weight < 0 and not self.fused:
            return total - Constant(self.type, -weight) * source
        return self.add_product(total, Constant(self.type, weight), source)

    def compensated(
        self, state: Variable, carry: Variable, old: Expression, step: Expression, name: str
    ) -> list[Statement]:
        """Kahan's sum, for a `step` that includes the carry already."""
        new = Variable(self.type, name)
        return [Let(new, old + step), Assign(carry, step - (new - old)), Assign(state, new)]

    def looped(
        self,
        name: str,
        rows: Array,
        signals: Variable,
        use: Callable[[Variable, Variable], Sequence[Statement]],
        start: Callable[[Variable], Expression] | None = None,
    ) -> tuple[list[Statement], list[Table]]:
        """A loop that hands each row's index and sum to `use`, and its tables.

        Rows are padded to one length, so that the loops' bounds are constants.
        """
        if not len(rows):
            return [], []
        i, j, total = Variable(INDEX, "i"), Variable(INDEX, "j"), Variable(self.type, "sum")
        width = max(int(np.count_nonzero(rows, axis=1).max()), 1)
        columns = np.argsort(rows == 0, axis=1, kind="stable")[:, :width]
        weights = np.take_along_axis(rows, columns, axis=1)
        columns[weights == 0] = 0
        used = np.flatnonzero(rows.any(axis=0))
        weight, column = (
            Variable(self.type, f"{name}_weights"),
            Variable("uint16_t", f"{name}_columns"),
        )
        if used.size and used[-1] < 1.25 * width:  # nearly dense: no need to list the columns
            width = int(used[-1]) + 1
            tables = [Table(weight, rows[:, :width], "A row of weights for each sum.")]
            source = signals.at(j)
        else:
            tables = [
                Table(weight, weights, "A row of weights for each sum."),
                Table(column, columns, "The signal that each of those weights multiplies."),
            ]
            source = signals.at(column.at(i, j))
        body: list[Statement] = [
            Let(total, start(i) if start else Constant(self.type, 0.0)),
            For(j, width, [Assign(total, self.add_product(total, weight.at(i, j), source))]),
            *use(i, total),
        ]
        return [For(i, len(rows), body)], tables
