"""What surrounds every controller's arithmetic: the guard, the delay line, limits and the reset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.nodes import (
    INDEX,
    REALS,
    Assign,
    Call,
    Comment,
    Constant,
    Declare,
    Expression,
    Fence,
    For,
    Function,
    If,
    Let,
    Named,
    Program,
    Return,
    Statement,
    Table,
    Variable,
    condition,
    expressions,
    select,
)
from zedloop.codegen.options import CodeOptions

STATUSES = {
    "OK": (0, "success"),
    "BAD_INPUT": (1, "an input was NaN, infinite or huge; the state is unchanged"),
    "OVERFLOW": (2, "the state has grown out of range; initialise it again"),
    "CLAMPED": (3, "a parameter was outside its range; the step used the nearest end"),
}


@dataclass(frozen=True)
class Ports:
    """The variables that the wrapper offers a kernel. Those that nothing reads are left out."""

    inputs: list[Variable]
    parameters: list[Variable]
    excess: list[Variable]  # limited less unlimited output; only in `update`, only where limited
    wanted: list[Variable]  # the outputs asked for; only in `reset`

    @classmethod
    def of(cls, interface: Interface) -> "Ports":
        def numbered(stem: str, count: int) -> list[Variable]:
            return [Variable(interface.c_type, f"{stem}{i}") for i in range(count)]

        return cls(
            numbered("in", interface.inputs),
            numbered("p", interface.parameters),
            numbered("excess", interface.outputs),
            numbered("out", interface.outputs),
        )


@dataclass(frozen=True)
class Kernel:
    """A controller's arithmetic. `respond` must leave the state alone, as a fault may follow."""

    fields: Sequence[Declare]
    respond: Sequence[Statement]
    outputs: Sequence[Expression]  # before limits
    update: Sequence[Statement]
    reset: Sequence[Statement]  # runs on a state that is all zero
    tables: Sequence[Table] = ()
    steady: Sequence[Expression] = ()  # outputs without their transients, which bound the excess
    helpers: Sequence[Function] = ()
    strict: bool = False  # it holds compensated sums
    facts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """What the wrapper must know of the controller."""

    interface: Interface
    sample_time: float
    ceiling: float  # inputs from this power of two up are refused by the guard
    may_overflow: bool = False  # the state can grow without bound on inputs below that
    delay: int = 0  # samples
    ranges: Sequence[tuple[float, float]] = ()  # of the parameters


def wrap(kernel: Kernel, setting: Setting, options: CodeOptions) -> Program:
    return _Wrapper(kernel, setting, options).program()


class _Wrapper:
    def __init__(self, kernel: Kernel, setting: Setting, options: CodeOptions) -> None:
        self.kernel, self.setting, self.options = kernel, setting, options
        self.interface = interface = setting.interface
        self.name, self.prefix, self.type = interface.name, interface.name.upper(), interface.c_type
        self.ports = Ports.of(interface)
        self.guard = options.guard and self.type in REALS
        self.holds = self.guard and options.safe_output is None
        self.bounds = options.bounds(interface.outputs)
        self.given, self.scheduling, self.out, self.last, self.line = (
            Variable(self.type, name) for name in ("in", "p", "out", "s->last", "s->line")
        )
        self.head = Variable(INDEX, "s->head")

    def program(self) -> Program:
        interface, setting, kernel = self.interface, self.setting, self.kernel
        fields = list(kernel.fields)
        if setting.delay:
            shape = (setting.delay, interface.inputs)
            fields += [
                Declare(self.line, shape, "past inputs"),
                Declare(self.head, (), "the oldest"),
            ]
        if self.holds:
            fields.append(Declare(self.last, (interface.outputs,), "the last good output"))
        fields = fields or [Declare(Variable("int8_t", "s->unused"), (), "C has no empty struct")]
        watched = self.guard and setting.may_overflow
        offered = {"OK": True, "BAD_INPUT": self.guard, "OVERFLOW": watched}
        offered["CLAMPED"] = bool(setting.ranges)
        state, status = f"{self.name}_state *s", f"{self.name}_status"
        inputs = [state, f"const {self.type} in[{self.prefix}_INPUTS]"]
        inputs += [f"const {self.type} p[{self.prefix}_PARAMETERS]"] * bool(interface.parameters)
        out = f"{self.type} out[{self.prefix}_OUTPUTS]"
        fault = "the last good output" if self.holds else "the safe output"
        period = Constant(self.type if self.type in REALS else "float", setting.sample_time)
        return Program(
            interface=interface,
            fields=fields,
            init=Function(
                "void", f"{self.name}_init", (state,), self._init(fields), "Start from rest."
            ),
            step=Function(
                status,
                f"{self.name}_step",
                (*inputs, out),
                self._step(watched),
                "Take one sample and give the output for it."
                + f" On a fault, out is {fault}." * self.guard,
            ),
            reset=Function(
                status,
                f"{self.name}_reset",
                (*inputs, f"const {out}"),
                self._reset(fields),
                "Start without a bump: set the state so that the next step answers in with out.",
            ),
            statuses=[
                Named(name, Constant("int", value), comment)
                for name, (value, comment) in STATUSES.items()
                if offered[name]
            ],
            macros=[Named("SAMPLE_TIME", period, "seconds")],
            tables=kernel.tables,
            helpers=kernel.helpers,
            ceiling=setting.ceiling if self.guard else None,
            strict=kernel.strict or watched,
            facts=kernel.facts,
        )

    def _status(self, name: str) -> Variable:
        return Variable(f"{self.name}_status", f"{self.prefix}_{name}")

    def _zero(self, fields: Sequence[Declare]) -> list[Statement]:
        body: list[Statement] = []
        for declared in fields:
            counters = [Variable(INDEX, name) for name in "ij"[: len(declared.shape)]]
            zero = Constant(declared.variable.type, 0)
            statement: Statement = Assign(declared.variable.at(*counters), zero)
            for counter, count in reversed(list(zip(counters, declared.shape, strict=True))):
                statement = For(counter, count, [statement])
            body.append(
                Assign(declared.variable.at(0), zero) if declared.shape == (1,) else statement
            )
        return body

    def _init(self, fields: Sequence[Declare]) -> list[Statement]:
        body = self._zero(fields)
        for i, (low, high) in enumerate(self.bounds if self.holds else []):
            if low > 0 or high < 0:
                nearest = self._inward(low, np.inf) if low > 0 else self._inward(high, -np.inf)
                body.append(Assign(self.last.at(i), nearest))
        return body

    def _inward(self, bound: float, toward: float) -> Constant:
        """A bound in the code's own precision, rounded so that nothing passes the true one."""
        if self.type == "float":
            rounded = np.float32(np.clip(bound, -np.finfo("f").max, np.finfo("f").max))
            outside = float(rounded) < bound if toward > 0 else float(rounded) > bound
            bound = float(np.nextafter(rounded, np.float32(toward)) if outside else rounded)
        return Constant(self.type, bound)

    def _clamp(
        self, result: Variable, value: Expression, bounds: Sequence[float]
    ) -> list[Statement]:
        body: list[Statement] = [Let(result, value)]
        for bound, operator, toward in ((bounds[0], "<", np.inf), (bounds[1], ">", -np.inf)):
            if np.isfinite(bound):
                edge = self._inward(bound, toward)
                body.append(If(condition(operator, result, edge), [Assign(result, edge)]))
        return body

    def _refuse(self, values: Sequence[Variable], then: list[Statement], status: str) -> If:
        tests = [
            condition("!", Call("bool", f"{self.name}_usable", (_address(value),)))
            for value in values
        ]
        test = reduce(lambda a, b: condition("||", a, b), tests)
        return If(test, [*then, Return(self._status(status))])

    def _arguments(self) -> list[Variable]:
        inputs = [self.given.at(i) for i in range(self.interface.inputs)]
        return inputs + [self.scheduling.at(i) for i in range(self.interface.parameters)]

    def _parameters(self) -> tuple[list[Statement], Expression]:
        """Code that brings the parameters into range, and the status that says if it had to."""
        if not self.setting.ranges:
            return [], self._status("OK")
        body: list[Statement] = [Comment("The design holds only inside the parameters' ranges.")]
        tests = []
        for i, (p, ends) in enumerate(zip(self.ports.parameters, self.setting.ranges, strict=True)):
            low, high = (Constant(self.type, end) for end in ends)
            given = self.scheduling.at(i)
            below, above = condition("<", given, low), condition(">", given, high)
            body.append(Let(p, select(below, low, select(above, high, given))))
            tests += [below, above]
        status = Variable(f"{self.name}_status", "status")
        outside = reduce(lambda a, b: condition("||", a, b), tests)
        body.append(Let(status, select(outside, self._status("CLAMPED"), self._status("OK"))))
        return body, status

    def _step(self, watched: bool) -> list[Statement]:
        kernel, ports, delay = self.kernel, self.ports, self.setting.delay
        safe = self.options.safe_output
        fallback: list[Statement] = [
            Assign(
                self.out.at(i), self.last.at(i) if safe is None else Constant(self.type, safe[i])
            )
            for i in range(self.interface.outputs)
        ]
        body: list[Statement] = []
        if self.guard:
            body.append(self._refuse(self._arguments(), fallback, "BAD_INPUT"))
        clamping, status = self._parameters()
        body += [
            *clamping,
            Comment(f"The input of {delay} samples ago." if delay else "The input."),
        ]
        source = self.line.at(self.head) if delay else self.given
        body += [Let(port, source.at(i)) for i, port in enumerate(ports.inputs)]
        body += kernel.respond
        outputs = list(kernel.outputs)
        if watched:
            raw = [Variable(self.type, f"raw{i}") for i in range(len(outputs))]
            body += [*map(Let, raw, outputs), self._refuse(raw, fallback, "OVERFLOW")]
        for i in np.flatnonzero(self.options.limited(len(outputs))).tolist():
            body += [Comment("The limits. What they cut off is the excess.")]
            body += self._clamp(ports.wanted[i], outputs[i], self.bounds[i])
            body += self._excess(i, ports.wanted[i] - outputs[i])
            outputs[i] = ports.wanted[i]
        body += kernel.update
        if delay:
            following = self.head + Constant(INDEX, 1)
            wraps = condition("<", following, Constant(INDEX, delay))
            body.append(Comment("The newest input takes the place of the oldest."))
            body += [Assign(source.at(i), self.given.at(i)) for i in range(len(ports.inputs))]
            body.append(Assign(self.head, select(wraps, following, Constant(INDEX, 0))))
        body.append(Comment("Written last, so that in and out may be the same array."))
        for i, value in enumerate(outputs):
            body += [Assign(self.last.at(i), value)] * self.holds + [Assign(self.out.at(i), value)]
        body += [Fence()] * self.options.fused
        return _without_unread([*body, Return(status)])

    def _excess(self, i: int, cut: Expression) -> list[Statement]:
        excess = self.ports.excess[i]
        if not self.kernel.steady:
            return [Let(excess, cut)]
        steady, zero = self.kernel.steady[i], Constant(self.type, 0.0)
        body: list[Statement] = [
            Comment("Only the part that would outlast the transients counts as windup."),
            Let(excess, cut),
        ]
        edges = ((self.bounds[i][0], "<", ">", np.inf), (self.bounds[i][1], ">", "<", -np.inf))
        for bound, outside, further, toward in edges:
            if np.isfinite(bound):
                edge = self._inward(bound, toward)
                most = Variable(self.type, f"{'below' if toward > 0 else 'above'}{i}")
                body.append(Let(most, zero))
                body.append(If(condition(outside, steady, edge), [Assign(most, edge - steady)]))
                body.append(If(condition(further, excess, most), [Assign(excess, most)]))
        return body

    def _reset(self, fields: Sequence[Declare]) -> list[Statement]:
        ports, body = self.ports, list[Statement]()
        if self.guard:
            wanted = [self.out.at(i) for i in range(len(ports.wanted))]
            body.append(self._refuse(self._arguments() + wanted, [], "BAD_INPUT"))
        clamping, status = self._parameters()
        body += clamping
        body += [Let(port, self.given.at(i)) for i, port in enumerate(ports.inputs)]
        for i, port in enumerate(ports.wanted):
            body += self._clamp(port, self.out.at(i), self.bounds[i])
        rewritten = (self.last, self.line)
        body += self._zero([each for each in fields if each.variable not in rewritten])
        body += self.kernel.reset
        if self.setting.delay:
            row = Variable(INDEX, "i")
            fill = [Assign(self.line.at(row, i), port) for i, port in enumerate(ports.inputs)]
            body.append(For(row, self.setting.delay, fill))
        body += [Assign(self.last.at(i), port) for i, port in enumerate(ports.wanted) if self.holds]
        return _without_unread([*body, Return(status)])


def _address(value: Variable) -> Variable:
    return Variable(value.type, f"&{value.name}", value.indices)


def _without_unread(body: list[Statement]) -> list[Statement]:
    """The code without the constants that nothing reads, or the comments left with no code."""
    read: set[str] = set()
    kept: list[Statement] = []
    for statement in reversed(body):
        if isinstance(statement, Let) and statement.variable.name not in read:
            continue
        if isinstance(statement, Comment) and isinstance(kept[-1], Comment):
            continue
        names = (value.name for value in expressions([statement]) if isinstance(value, Variable))
        read.update(name.lstrip("&") for name in names)
        kept.append(statement)
    return kept[::-1]
