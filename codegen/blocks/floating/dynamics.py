"""A floating-point realisation as a kernel of the step program."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.arithmetic.realization import Realization
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.nodes import (
    INDEX,
    Assign,
    Comment,
    Declare,
    Expression,
    Fence,
    For,
    Let,
    Statement,
    Table,
    Variable,
    offset,
)
from zedloop.codegen.wrapper import Kernel, Ports
from zedloop.engine.antiwindup.gain import Windup
from zedloop.engine.models.state_space import AnyArray, Array

# Beyond these, straight-line code is too long to read and takes three times the flash of tables.
MOST_UNROLLED_STATES, MOST_UNROLLED_TERMS = 32, 400
# With more states than this, gcc runs out of registers if it is left to interleave their sums.
FEW_STATES = 8


@dataclass(frozen=True, eq=False)
class Extras:
    """In the realisation's own states: the anti-windup gain, and the state at a bumpless start."""

    windup: Windup
    rest: Array  # (states, inputs + outputs)
    eager: bool = False  # nothing can refuse or correct a step, so a state may be stored early


def lower(realization: Realization, extras: Extras, interface: Interface, fused: bool) -> Kernel:
    sums, compensated = Sums(interface.c_type, fused), realization.compensated
    kernel = (_looped if is_large(realization) else _unrolled)(realization, extras, interface, sums)
    return replace(kernel, fields=state_fields(sums, compensated), strict=bool(compensated.any()))


def is_large(realization: Realization) -> bool:
    terms = int(np.count_nonzero(realization.rows))
    return realization.states > MOST_UNROLLED_STATES or terms > MOST_UNROLLED_TERMS


def state_fields(sums: Sums, compensated: AnyArray) -> list[Declare]:
    (x, carry), n, carried = state_arrays(sums), len(compensated), int(compensated.sum())
    fields = [Declare(x, (n,), "the controller's state")] * (n > 0)
    fields += [Declare(carry, (carried,), "what rounding has cut from its sums")] * (carried > 0)
    return fields


def state_arrays(sums: Sums) -> tuple[Variable, Variable]:
    return Variable(sums.type, "s->x"), Variable(sums.type, "s->carry")


def update_comment(compensated: AnyArray) -> Comment:
    kahan = " Slow sums carry their rounding error over, so that they never stall."
    return Comment("The next state." + kahan * bool(compensated.any()))


def _unrolled(realization: Realization, extras: Extras, interface: Interface, sums: Sums) -> Kernel:
    ports, (x, carry) = Ports.of(interface), state_arrays(sums)
    nodes, outputs, updates = realization.stages()
    old = [Variable(sums.type, f"x{i}") for i in range(realization.states)]
    signals: list[Expression] = [*old, *ports.inputs]
    respond: list[Statement] = [Comment("The state.")]
    respond += [Let(variable, x.at(i)) for i, variable in enumerate(old)]
    respond.append(Comment("The output."))
    fence, stored = [Fence()] * sums.fused, set[int]()
    for i, row in enumerate(nodes):
        code, value = sums.named(f"w{i}", row[: len(signals)], signals)
        respond += code
        # A node that is a state's next value is stored at once, so the next sum can overwrite it.
        copies = np.all(updates == np.eye(1, updates.shape[1], len(signals)), axis=1)
        for j in np.flatnonzero(copies & ~realization.delta).tolist() if extras.eager else ():
            respond += [Assign(x.at(j), value), *fence]
            stored.add(j)
        signals.append(value)
    results = [sums.named(f"v{i}", row, signals) for i, row in enumerate(outputs)]
    respond += [statement for code, _ in results for statement in code]
    steady = []
    for i, row in enumerate([] if extras.windup.steady is None else extras.windup.steady):
        code, value = sums.named(f"steady{i}", row, [*old, *ports.inputs])
        respond += code
        steady.append(value)

    update: list[Statement] = [update_comment(realization.compensated)]
    reset: list[Statement] = []
    for i, row in enumerate(np.hstack([updates, extras.windup.gain])):
        sources = [*signals, *ports.excess]
        if realization.compensated[i]:
            slot = carry.at(int(realization.compensated[:i].sum()))
            code, step = sums.named(f"step{i}", [1.0, *row], [slot, *sources])
            update += [*code, *sums.compensated(x.at(i), slot, old[i], step, f"next{i}")]
        elif i not in stored:
            delta = realization.delta[i]
            code, value = sums.named(f"{'step' if delta else 'next'}{i}", row, sources)
            update += _store(x.at(i), code, value, old[i] if delta else None)
        update += fence * (not len(nodes) and realization.states > FEW_STATES)
        if extras.rest[i].any():
            weighted = sums.named(f"x{i}", extras.rest[i], [*ports.inputs, *ports.wanted])
            reset += _store(x.at(i), *weighted, None)
    return Kernel((), respond, [value for _, value in results], update, reset, steady=steady)


def _store(
    target: Variable, code: list[Statement], value: Expression, base: Expression | None
) -> list[Statement]:
    match code:
        case [Let(value=only)]:
            code, value = [], only
    return [*code, Assign(target, value if base is None else base + value)]


def _looped(realization: Realization, extras: Extras, interface: Interface, sums: Sums) -> Kernel:
    ports, (x, carry), name = Ports.of(interface), state_arrays(sums), interface.name
    n, m, p = realization.states, realization.inputs, realization.outputs
    # States of one kind are put together, so that each kind is one loop.
    kinds = realization.delta.astype(int) + realization.compensated
    order = np.argsort(kinds, kind="stable")
    columns = np.append(order, np.arange(n, realization.rows.shape[1]))
    nodes, outputs, updates = (stage[:, columns] for stage in realization.stages())
    if (steady := extras.windup.steady) is not None:
        outputs = np.vstack([outputs, np.pad(steady, ((0, 0), (0, len(nodes))))[:, columns]])
    corrected = np.flatnonzero(extras.windup.gain.any(axis=0))
    updates = np.hstack([updates, extras.windup.gain[:, corrected]])[order]
    signal, y, i = Variable(sums.type, "z"), Variable(sums.type, "v"), Variable(INDEX, "i")
    tables: list[Table] = []

    def loop(
        stage: str,
        rows: Array,
        use: Callable[[Variable, Variable], list[Statement]],
        start: Callable[[Variable], Expression] | None = None,
    ) -> list[Statement]:
        code, own = sums.looped(f"{name}_{stage}", rows, signal, use, start)
        tables.extend(own)
        return code

    def into(array: Variable, first: int) -> Callable[[Variable, Variable], list[Statement]]:
        return lambda row, total: [Assign(array.at(offset(row, first)), total)]

    respond: list[Statement] = [
        Comment("The signals that the tables weigh: the state, the input, then what is computed."),
        Declare(signal, (updates.shape[1],)),
        *[For(i, n, [Assign(signal.at(i), x.at(i))])] * (n > 0),
        *(Assign(signal.at(n + j), port) for j, port in enumerate(ports.inputs)),
        *loop("node", nodes, into(signal, n + m)),
        Comment("The output."),
        Declare(y, (len(outputs),)),
        *loop("output", outputs, into(y, 0)),
    ]
    plain, delta = (int(np.sum(kinds <= kind)) for kind in (0, 1))

    def add(row: Variable, total: Variable) -> list[Statement]:
        return [Assign(x.at(offset(row, plain)), x.at(offset(row, plain)) + total)]

    def add_with_care(row: Variable, total: Variable) -> list[Statement]:
        index = offset(row, delta)
        return sums.compensated(x.at(index), carry.at(row), signal.at(index), total, "next")

    update: list[Statement] = [
        update_comment(realization.compensated),
        *(Assign(signal.at(len(columns) + k), ports.excess[j]) for k, j in enumerate(corrected)),
        *loop("state", updates[:plain], into(x, 0)),
        *loop("delta", updates[plain:delta], add),
        *loop("slow", updates[delta:], add_with_care, carry.at),
    ]
    reset: list[Statement] = [
        Declare(signal, (m + p,)),
        *(Assign(signal.at(j), port) for j, port in enumerate([*ports.inputs, *ports.wanted])),
        *loop("rest", extras.rest[order], into(x, 0)),
    ]
    values = [y.at(j) for j in range(len(outputs))]
    return Kernel((), respond, values[:p], update, reset * (n > 0), tables, steady=values[p:])
