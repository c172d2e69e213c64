"""Writing IR one statement after another."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from zedloop.codegen.ir import nodes as ir


class CodeBuilder:
    """Collects statements, with the fields of the state and the tables that they refer to."""

    def __init__(self) -> None:
        self.body = list[ir.Statement]()
        self.fields = list[ir.Declare]()
        self.tables = list[ir.ConstantTable]()

    def take(self) -> list[ir.Statement]:
        """Remove and return the statements written so far."""
        body, self.body = self.body, []
        return body

    @contextmanager
    def apart(self) -> Iterator[list[ir.Statement]]:
        """Divert the statements written inside the `with` to a list of their own."""
        outer = self.take()
        yield self.body
        self.body = outer

    def add(self, *statements: ir.Statement) -> None:
        self.body += statements

    def comment(self, text: str) -> None:
        self.add(ir.Comment(text))

    def let(self, name: str, value: ir.Expression, format: ir.Format | None = None) -> ir.Variable:
        variable = ir.Variable(format or value.format, name)
        self.add(ir.Let(variable, value))
        return variable

    def array(self, name: str, format: ir.Format, size: int) -> ir.Variable:
        variable = ir.Variable(format, name)
        self.add(ir.Declare(variable, (size,)))
        return variable

    def field(
        self, name: str, format: ir.Format, shape: tuple[int, ...], comment: str
    ) -> ir.Variable:
        """A part of the state. An array with no elements is not declared."""
        variable = ir.Variable(format, name, "state")
        if all(shape):
            self.fields.append(ir.Declare(variable, shape, comment))
        return variable

    def assign(self, target: ir.Variable, value: ir.Expression) -> None:
        self.add(ir.Assign(target, value))

    def assign_if(self, test: ir.Expression, target: ir.Variable, value: ir.Expression) -> None:
        self.add(ir.If(test, [ir.Assign(target, value)]))

    def fill(self, array: ir.Variable, values: Sequence[ir.Expression], first: int = 0) -> None:
        for i, value in enumerate(values, first):
            self.assign(array.at(i), value)

    def loop(self, count: int, counter: str = "i") -> Iterator[ir.Variable]:
        """For use in a `for`, whose body runs once and writes the body of a loop in the IR.

        With a count of zero it does not run, and nothing is written.
        """
        if count:
            variable = ir.Variable(ir.INDEX, counter)
            with self.apart() as body:
                yield variable
            self.add(ir.For(variable, count, body))

    def clear(self, fields: Sequence[ir.Declare]) -> None:
        """Set these parts of the state to zero."""
        for field in fields:
            array, zero = field.variable, ir.Constant(field.variable.format, 0)
            match field.shape:
                case () | (1,):
                    self.assign(array.at(0) if field.shape else array, zero)
                case (count,):
                    for i in self.loop(count):
                        self.assign(array.at(i), zero)
                case (rows, columns):
                    for i in self.loop(rows):
                        for j in self.loop(columns, "j"):
                            self.assign(array.at(i, j), zero)
