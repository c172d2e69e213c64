"""A fixed-point plan as a kernel of the step program."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from zedloop.codegen.arithmetic.fixed.accuracy import output_steps, saturates
from zedloop.codegen.arithmetic.fixed.channels import Channels
from zedloop.codegen.arithmetic.fixed.emitter import (
    Total,
    Writer,
    cast,
    holding,
    integer,
    number,
    shifted,
)
from zedloop.codegen.arithmetic.fixed.scaling import Plan
from zedloop.codegen.blocks.floating.dynamics import is_large
from zedloop.codegen.ir.nodes import (
    INDEX,
    Assign,
    Comment,
    Constant,
    Declare,
    Expression,
    For,
    Let,
    Statement,
    Variable,
    condition,
    offset,
    select,
)
from zedloop.codegen.wrapper import Kernel, Ports


def lower(plan: Plan, channels: Channels) -> Kernel:
    return _Lowering(plan, channels).kernel()


def state_type(plan: Plan) -> str:
    """Half words only where there are many, since a Cortex-M0 loads one in two instructions."""
    # A past input is at its peak only when negative.
    largest = (plan.peaks[: len(plan.past_inputs)] - plan.past_inputs).max(initial=0)
    return holding(0, largest) if is_large(plan.form.realization) else "int32_t"


def carried(plan: Plan) -> list[int]:
    """The states that keep a remainder."""
    return np.flatnonzero(plan.form.realization.compensated & (plan.updates.shifts > 0)).tolist()


class _Lowering:
    def __init__(self, plan: Plan, channels: Channels) -> None:
        self.plan, self.channels, self.r = plan, channels, plan.form.realization
        r, self.ports = self.r, Ports.of(channels.interface)
        self.writer, self.type = Writer(channels.interface.name), channels.interface.c_type
        self.large, self.x = is_large(r), Variable(state_type(plan), "s->x")
        self.carried = carried(plan)
        if self.large and self.carried:  # a loop finds a remainder by its state's index
            self.carried = np.flatnonzero(r.compensated).tolist()
        half = 2.0 ** (plan.updates.shifts[self.carried].max(initial=1) - 1)
        self.carry = Variable(holding(-half, half - 1), "s->carry")
        self.z = Variable("int32_t", "z")
        self.corrected = plan.corrected
        self.signals: list[Expression] = []

    def kernel(self) -> Kernel:
        respond, raw, steady = self._respond_looped() if self.large else self._respond()
        outputs, excesses = [], list[Statement]()
        clamps = saturates(self.plan, self.channels).any()
        for i, value in enumerate(raw):
            respond += [Comment("The output saturates.")] * (i == 0 and bool(clamps))
            respond += self._limit(i, value)
            outputs.append(self.ports.wanted[i])
            if self.corrected[i]:
                excesses += self._excess(i, value, steady[i] if steady else None)
        note = "What the limits cut off is the excess, which pulls the slow states back."
        note += " Only the part that would outlast the transients counts." * bool(steady)
        fields = [Declare(self.x, (self.r.states,), "the controller's state")] * (self.r.states > 0)
        if self.carried:
            fields.append(Declare(self.carry, (len(self.carried),), "what its sums left over"))
        update = [Comment(note), *excesses, *self._update()]
        reset, writer = self._reset(), self.writer
        helpers = [writer.helpers[name] for name in sorted(writer.helpers)]
        return Kernel(fields, respond, outputs, update, reset, writer.tables, helpers=helpers)

    def _respond(self) -> tuple[list[Statement], list[Expression], list[Expression]]:
        plan, r = self.plan, self.r
        old = [Variable(self.x.type, f"x{i}") for i in range(r.states)]
        self.signals += [*old, *self.ports.inputs]
        body: list[Statement] = [Comment("The state.")]
        body += [Let(variable, self.x.at(i)) for i, variable in enumerate(old)]
        rounds = plan.outputs.shifts.any() or (plan.nodes.shifts.any() and not plan.nodes.truncates)
        body.append(
            Comment(
                "The output."
                + " A sum starts from a half, so that its shift rounds." * bool(rounds)
            )
        )
        # A section's own past comes first and its input last. Of the orders tried, gcc for Arm then
        # pairs the most loads and stores, and no sum waits for the one before it.
        order = sorted(range(len(plan.units)), key=lambda j: (j >= r.states, -plan.roots[j]))
        for i, is_read in enumerate(self._read_nodes()):
            node = Variable("int32_t", f"w{i}")
            code, total = self.writer.written_out("node", plan.nodes, i, self.signals, None, order)
            body += [*code, Let(node, _narrowed(node.type, total.value))] * is_read
            self.signals.append(node)
        raw, steady = list[Expression](), list[Expression]()
        for stem, stage, values in (("raw", plan.outputs, raw), ("steady", plan.steady, steady)):
            for i in range(r.outputs if stage else 0):
                assert stage is not None
                code, total = self.writer.written_out(f"{stem}_sum", stage, i, self.signals)
                values.append(Variable(integer(stage.accumulator), f"{stem}{i}"))
                if values is raw or self.corrected[i]:
                    body += [*code, Let(Variable(values[-1].type, f"{stem}{i}"), total.value)]
        return body, raw, steady

    def _read_nodes(self) -> list[bool]:
        """A node whose weights have all rounded to zero would be an unused variable."""
        plan, known = self.plan, self.r.states + self.r.inputs
        later = np.vstack([plan.outputs.weights, plan.updates.weights[:, : len(plan.units)]])
        read = np.abs(later).sum(axis=0) > 0
        for i in reversed(range(self.r.nodes)):
            read |= read[known + i] & (plan.nodes.weights[i] != 0)
        return [bool(each) for each in read[known:]]

    def _respond_looped(self) -> tuple[list[Statement], list[Expression], list[Expression]]:
        plan, r, z, i = self.plan, self.r, self.z, Variable(INDEX, "i")
        assert not r.nodes  # no cascade is this deep

        def into(array: Variable, total: Total) -> list[Statement]:
            return [Assign(array.at(total.row), cast(array.type, total.value))]

        body: list[Statement] = [
            Comment("The signals that the tables weigh: the state, the input, then any excess."),
            Declare(z, (len(plan.units) + r.outputs * bool(self.corrected.any()),)),
            *[For(i, r.states, [Assign(z.at(i), self.x.at(i))])] * (r.states > 0),
            *(Assign(z.at(r.states + j), port) for j, port in enumerate(self.ports.inputs)),
            Comment("The output."),
        ]
        raw, steady = (Variable(integer(plan.word.accumulator), n) for n in ("raw", "steady"))
        body.append(Declare(raw, (r.outputs,)))
        body += self.writer.looped("output", plan.outputs, z, lambda t: into(raw, t))
        arrays = [raw]
        if plan.steady is not None and self.corrected.any():
            body.append(Declare(steady, (r.outputs,)))
            body += self.writer.looped("steady", plan.steady, z, lambda t: into(steady, t))
            arrays.append(steady)
        values: list[Expression] = [array.at(j) for array in arrays for j in range(r.outputs)]
        return body, values[: r.outputs], values[r.outputs :]

    def _clamped(self, value: Expression, edges: Sequence[float]) -> Expression:
        return self.writer.clamp(value, number(edges[0]), number(edges[1]))

    def _limit(self, i: int, raw: Expression) -> list[Statement]:
        plan, out, (low, high) = self.plan, self.ports.wanted[i], self.channels.edges[i]
        if not saturates(plan, self.channels)[i].any():
            return [Let(out, cast(self.type, raw))]
        if (step := output_steps(plan, self.channels)[i]) > 1:
            j = int(plan.outputs.weights[i].argmax())
            source = self.z.at(j) if self.large else self.signals[j]
            return [Let(out, self._clamped(source, (low // step, high // step)) * number(step))]
        return [Let(out, cast(self.type, self._clamped(raw, (low, high))))]

    def _excess(self, i: int, raw: Expression, steady: Expression | None) -> list[Statement]:
        cut, zero = Variable(raw.type, f"cut{i}"), number(0)
        body: list[Statement] = [Let(cut, cast(raw.type, self.ports.wanted[i]) - raw)]
        value: Expression = cut
        if steady is not None:
            most = Variable(raw.type, f"lasting{i}")
            body.append(Let(most, self._clamped(steady, self.channels.edges[i]) - steady))
            low, high = (Variable(raw.type, f"{name}{i}") for name in ("least", "most"))
            for edge, sign in ((low, "<"), (high, ">")):
                body.append(Let(edge, select(condition(sign, most, zero), most, zero)))
            value = self.writer.clamp(cut, low, high)
        value = cast("int32_t", shifted(value, number(self.plan.excess_shifts[i])))
        return [*body, Let(self._excesses()[i], value)]

    def _excesses(self) -> list[Variable]:
        return [Variable("int32_t", port.name) for port in self.ports.excess]

    def _update(self) -> list[Statement]:
        plan, r, body = self.plan, self.r, list[Statement]()
        note = " A slow sum keeps what its shift drops, so that it never stalls." * bool(
            self.carried
        )
        body.append(Comment(f"The next state.{note}"))
        if not self.large:
            for i in range(r.states):
                carry = self.carry.at(self.carried.index(i)) if i in self.carried else None
                sources = [*self.signals, *self._excesses()]
                code, total = self.writer.written_out("sum", plan.updates, i, sources, carry)
                body += [*code, *self._store(i, total, self.signals[i], carry)]
            return body
        for j, excess in enumerate(self._excesses() if self.corrected.any() else []):
            body.append(
                Assign(self.z.at(len(plan.units) + j), excess if self.corrected[j] else number(0))
            )
        kinds = r.delta.astype(int) + r.compensated + plan.form.held
        for kind, rows in groupby(range(r.states), lambda i: int(kinds[i])):
            body += self._update_loop(("state", "delta", "slow", "held")[kind], list(rows))
        return body

    def _update_loop(self, stem: str, rows: list[int]) -> list[Statement]:
        def slot(row: int | Expression) -> Variable:
            assert isinstance(row, Expression)
            i, before = Variable(INDEX, "i"), self.carried.index(rows[0])
            return self.carry.at(offset(i, before))

        stage = self.plan.updates.rows(slice(rows[0], rows[-1] + 1))
        carries = rows[0] in self.carried and bool(stage.shifts.any())

        def use(total: Total) -> list[Statement]:
            carry = slot(total.row) if carries else None
            return self._store(rows[0], total, self.z.at(total.row), carry)

        return self.writer.looped(stem, stage, self.z, use, rows[0], slot if carries else None)

    def _store(
        self, i: int, total: Total, old: Expression, carry: Variable | None
    ) -> list[Statement]:
        """Finish a state that is of the same kind as state i."""
        kind, value, body = integer(self.plan.word.accumulator), total.value, list[Statement]()
        if carry is not None:
            step = Variable(kind, "step" if self.large else f"step{i}")
            if isinstance(total.shift, Constant):
                kept = total.sum - total.half - step * number(2 ** int(total.shift.value))
            else:  # a row that drops no bits has no half, and leaves nothing over
                left = total.sum - total.half - step * total.half * number(2)
                kept = select(condition(">", total.half, number(0)), left, number(0))
            body += [Let(step, value), Assign(carry, cast(self.carry.type, kept))]
            value = step
        if self.r.delta[i]:
            value = cast(kind, old) + value
        if self.plan.form.held[i]:
            value = self._clamped(value, (-self.plan.peaks[i], self.plan.peaks[i]))
        return [*body, Assign(self.x.at(total.row), _narrowed(self.x.type, value))]

    def _reset(self) -> list[Statement]:
        reset, r, top = self.plan.reset, self.r, self.channels.top
        assert reset is not None
        weights, known = reset.states.weights, r.inputs + r.outputs
        if not weights.any():
            return []
        sources: list[Expression] = [*self.ports.inputs]
        body: list[Statement] = []
        for j, (port, edges) in enumerate(zip(self.ports.wanted, self.channels.edges, strict=True)):
            wanted = Variable("int32_t", f"wanted{j}")
            limited = edges[0] > -top or edges[1] < top - 1
            is_read = weights[:, r.inputs + j].any() or self.large
            is_read |= reset.level.weights[weights[:, known:].any(axis=0), r.inputs + j].any()
            body += [Let(wanted, self._clamped(port, edges))] if limited and is_read else []
            sources.append(wanted if limited else port)
        for j in range(r.inputs):
            level, ends = Variable("int32_t", f"level{j}"), np.array([-top, top - 1]) / reset.unit
            if weights[:, known + j].any():
                code, total = self.writer.written_out("level_sum", reset.level, j, sources)
                body += [Comment("The steady input that would leave the stable modes as wanted.")]
                body += [*code, Let(level, cast(level.type, self._clamped(total.value, ends)))]
            sources.append(level if weights[:, known + j].any() else number(0))

        def store(i: int, total: Total) -> list[Statement]:
            value, peak = total.value, self.plan.peaks[i]
            value = self._clamped(value, (-peak, peak)) if self.plan.form.held[i] else value
            return [Assign(self.x.at(total.row), _narrowed(self.x.type, value))]

        body.append(Comment("The state."))
        if not self.large:
            for i in np.flatnonzero(weights.any(axis=1)).tolist():
                code, total = self.writer.written_out("sum", reset.states, i, sources)
                body += [*code, *store(i, total)]
            return body
        body.append(Declare(self.z, (len(sources),)))
        body += [Assign(self.z.at(j), source) for j, source in enumerate(sources)]
        free, writer = int(np.sum(~self.plan.form.held)), self.writer
        stages = reset.states.rows(slice(free)), reset.states.rows(slice(free, None))
        body += writer.looped("rest", stages[0], self.z, lambda t: store(0, t))
        return body + writer.looped("held_rest", stages[1], self.z, lambda t: store(free, t), free)


def _narrowed(kind: str, value: Expression) -> Expression:
    """A cast to `kind`, in which a mere copy is not widened first."""
    if getattr(value, "operator", "") == "cast":
        (value,) = value.operands  # type: ignore[attr-defined]
    return cast(kind, value)
