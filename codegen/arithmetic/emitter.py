"""What the number formats share: weighted sums as loops over tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from zedloop.codegen.ir import nodes as ir
from zedloop.codegen.ir.builder import CodeBuilder
from zedloop.engine.arrays import AnyArray, Array

# A table is stored whole, with no list of columns, if that takes less than this many times the
# products.
NEARLY_DENSE = 1.25


class Emitter(CodeBuilder, ABC):
    """A builder that writes sums of products. A subclass supplies the number format."""

    @abstractmethod
    def add_product(
        self, total: ir.Expression, a: ir.Expression, b: ir.Expression
    ) -> ir.Expression:
        """total + a b, in the format of `total`."""

    @abstractmethod
    def weight_format(self, weights: Array) -> ir.Format:
        """The format of a table that holds these weights."""

    def table(self, name: str, format: ir.Format, values: AnyArray, comment: str) -> ir.Variable:
        variable = ir.Variable(format, name, "table")
        self.tables.append(ir.ConstantTable(variable, values, comment))
        return variable

    def row_sums(
        self,
        name: str,
        rows: Array,
        signals: ir.Variable,
        format: ir.Format,
        start: Callable[[ir.Variable], ir.Expression] | None = None,
    ) -> Iterator[tuple[ir.Variable, ir.Variable]]:
        """As `loop`, over the rows: gives the index i, and the sum start(i) + rows[i] @ signals.

        Sparse rows are padded to one length, so that the loops' bounds are constants.
        """
        for i in self.loop(len(rows)):
            width = max(int(np.count_nonzero(rows, axis=1).max()), 1)
            columns = np.argsort(rows == 0, axis=1, kind="stable")[:, :width]
            weights = np.take_along_axis(rows, columns, axis=1)
            columns[weights == 0] = 0
            used = np.flatnonzero(rows.any(axis=0))
            if dense := used.size and used[-1] < NEARLY_DENSE * width:
                weights = rows[:, : used[-1] + 1]
            comment = "A row of weights for each sum."
            weight = self.table(f"{name}_weights", self.weight_format(rows), weights, comment)
            total = self.let("sum", start(i) if start else ir.Constant(format, 0), format)
            for j in self.loop(weights.shape[1], "j"):
                column = j
                if not dense:
                    comment = "The signal that each of those weights multiplies."
                    column = self.table(f"{name}_columns", "uint16", columns, comment).at(i, j)
                self.assign(total, self.add_product(total, weight.at(i, j), signals.at(column)))
            yield i, total
