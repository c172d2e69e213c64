"""The step program: the small typed language that every controller is lowered to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from zedloop.codegen.interface import Interface
from zedloop.engine.models.state_space import AnyArray

REALS = ("float", "double")
INDEX = "uint32_t"


@dataclass(frozen=True)
class Expression:
    type: str  # a C type; "bool" for conditions

    def __add__(self, other: "Expression") -> "Operation":
        return Operation(self.type, "+", (self, other))

    def __sub__(self, other: "Expression") -> "Operation":
        return Operation(self.type, "-", (self, other))

    def __mul__(self, other: "Expression") -> "Operation":
        return Operation(self.type, "*", (self, other))

    def __truediv__(self, other: "Expression") -> "Operation":
        return Operation(self.type, "/", (self, other))

    def __neg__(self) -> "Operation":
        return Operation(self.type, "-", (self,))


@dataclass(frozen=True)
class Constant(Expression):
    value: float


@dataclass(frozen=True)
class Variable(Expression):
    """A scalar or an array by its C name, such as `x0` or `s->x`, or an element of one."""

    name: str
    indices: tuple[Expression, ...] = ()

    def at(self, *indices: "int | Expression") -> "Variable":
        given = (i if isinstance(i, Expression) else Constant("int", int(i)) for i in indices)
        return Variable(self.type, self.name, (*self.indices, *given))


@dataclass(frozen=True)
class Operation(Expression):
    """A C operator, or one of: cast (to `type`), select (condition, a, b), fma (a, b, c)."""

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Call(Expression):
    function: str
    operands: tuple[Expression, ...]


def condition(operator: str, *operands: Expression) -> Operation:
    return Operation("bool", operator, operands)


def offset(counter: Variable, by: int) -> Expression:
    return counter + Constant(INDEX, by) if by else counter


def select(test: Expression, yes: Expression, no: Expression) -> Operation:
    return Operation(yes.type, "select", (test, yes, no))


@dataclass(frozen=True)
class Let:
    """A new scalar. It is const unless something later in its block assigns to it."""

    variable: Variable
    value: Expression


@dataclass(frozen=True)
class Declare:
    """A new array, on the stack or as a field of the state; a scalar field has no shape."""

    variable: Variable
    shape: tuple[int, ...] = ()
    comment: str = ""


@dataclass(frozen=True)
class Assign:
    target: Variable
    value: Expression


@dataclass(frozen=True)
class If:
    test: Expression
    then: Sequence["Statement"]
    otherwise: Sequence["Statement"] = ()


@dataclass(frozen=True)
class For:
    """A loop of fixed length, with the counter running from 0."""

    counter: Variable
    count: int
    body: Sequence["Statement"]


@dataclass(frozen=True)
class Return:
    value: Expression


@dataclass(frozen=True)
class Comment:
    """Starts a paragraph of the code."""

    text: str


@dataclass(frozen=True)
class Fence:
    """Asks the compiler to keep the order on either side. It computes nothing."""


Statement = Let | Declare | Assign | If | For | Return | Comment | Fence


@dataclass(frozen=True, eq=False)
class Table:
    variable: Variable
    values: AnyArray
    comment: str


@dataclass(frozen=True)
class Function:
    returns: str
    name: str
    parameters: tuple[str, ...]  # as C declares them
    body: Sequence[Statement]
    comment: str


@dataclass(frozen=True)
class Named:
    """A macro or an enumerator of the header, with the prefix left off."""

    name: str
    value: Constant
    comment: str


@dataclass(frozen=True)
class Program:
    interface: Interface
    fields: Sequence[Declare]
    init: Function
    step: Function
    reset: Function
    statuses: Sequence[Named]
    macros: Sequence[Named] = ()
    tables: Sequence[Table] = ()
    helpers: Sequence[Function] = ()  # static, in the source file
    inlines: Sequence[Function] = ()  # static inline, in the header
    ceiling: float | None = None  # NAME_usable() accepts sizes below this power of two
    strict: bool = False  # the code needs IEEE semantics, and refuses to compile without them
    facts: dict[str, str] = field(default_factory=dict)  # for the header's comment


@dataclass(frozen=True)
class Operations:
    """The arithmetic of the longest path through some code."""

    multiplications: int = 0
    additions: int = 0
    divisions: int = 0
    fused: int = 0  # the pairs among these that are one instruction

    @property
    def total(self) -> int:
        return self.multiplications + self.additions + self.divisions

    def plus(self, other: "Operations", times: int = 1) -> "Operations":
        return Operations(
            *(a + times * b for a, b in zip(_parts(self), _parts(other), strict=True))
        )


def _parts(count: Operations) -> tuple[int, ...]:
    return count.multiplications, count.additions, count.divisions, count.fused


_COSTS = {
    "*": Operations(multiplications=1),
    "+": Operations(additions=1),
    "-": Operations(additions=1),
    "/": Operations(divisions=1),
    "fma": Operations(multiplications=1, additions=1, fused=1),
}


def count_operations(body: Sequence[Statement]) -> Operations:
    """Arithmetic on signals. Indexing, comparisons, shifts and changes of sign are not counted."""
    total = Operations()
    for statement in body:
        match statement:
            case Let(value=value) | Assign(value=value) | Return(value=value):
                total = total.plus(_count(value))
            case For(count=count, body=inner):
                total = total.plus(count_operations(inner), count)
            case If(test=test, then=then, otherwise=otherwise):
                branches = map(count_operations, (then, otherwise))
                total = total.plus(_count(test)).plus(max(branches, key=lambda c: c.total))
    return total


def _count(value: Expression) -> Operations:
    total = Operations()
    if isinstance(value, Operation | Call):
        for operand in value.operands:
            total = total.plus(_count(operand))
    if isinstance(value, Operation) and len(value.operands) > 1 and value.type != INDEX:
        total = total.plus(_COSTS.get(value.operator, Operations()))
    return total


def statements(body: Sequence[Statement]) -> Iterator[Statement]:
    """Every statement, those inside branches and loops included."""
    for statement in body:
        yield statement
        if isinstance(statement, If):
            yield from statements([*statement.then, *statement.otherwise])
        elif isinstance(statement, For):
            yield from statements(statement.body)


def expressions(body: Sequence[Statement]) -> Iterator[Expression]:
    """Every expression that the code reads or assigns to, with all its parts."""
    for statement in statements(body):
        pending = [getattr(statement, part, None) for part in ("target", "value", "test")]
        while pending:
            if isinstance(value := pending.pop(), Expression):
                yield value
                pending += [*getattr(value, "operands", ()), *getattr(value, "indices", ())]
