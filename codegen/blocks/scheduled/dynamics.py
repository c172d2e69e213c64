"""A discrete LFR as a kernel of the step program."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import Sums
from zedloop.codegen.blocks.floating.dynamics import state_arrays, state_fields, update_comment
from zedloop.codegen.blocks.scheduled.delta_solve import Solve, solve_delta
from zedloop.codegen.blocks.scheduled.rows import live, rows_with_z
from zedloop.codegen.ir.nodes import (
    Assign,
    Comment,
    Constant,
    Expression,
    If,
    Let,
    Statement,
    Variable,
    condition,
)
from zedloop.codegen.scheduled_code import Code
from zedloop.codegen.wrapper import Kernel, Ports
from zedloop.engine.antiwindup.scheduled import Cell, ScheduledWindup
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import AnyArray, Array


@dataclass(frozen=True, eq=False)
class Equations:
    """`code` computes w. The rows weigh `signals`, which are [x, w, u, z], and are rounded.

    A `delta` state's row is its increment.
    """

    code: list[Statement]
    solve: Solve
    signals: list[Expression]
    updates: Array
    outputs: Array
    delta: AnyArray


def equations(
    model: LFR, delta: AnyArray, inputs: Sequence[Variable], ports: Ports, code: Code
) -> Equations:
    n, M = model.states, model.M.copy()
    M[:n, :n] -= np.diag(delta)
    model = live(replace(model, M=np.where(code.sums.rounded(M) == 0, 0.0, M)))
    size = model.size
    updates, channels, outputs = np.split(code.sums.rounded(rows_with_z(model)), [n, n + size])
    on_x, on_w, on_u, on_z = np.split(channels, [n, n + size, model.M.shape[1]], axis=1)
    x = [Variable(code.sums.type, f"x{i}") for i in range(n)]
    code.body.append(Comment("The loop w = Delta z, z = D11 w + r is solved for w. First r."))
    r = [code.weighted("r", row, [*x, *inputs]) for row in np.hstack([on_x, on_u])]
    first = code.take()
    solve = solve_delta(model, np.hstack([on_w, on_z]), ports.parameters, r, code)
    signals = [*x, *solve.w, *inputs, *solve.z]
    return Equations(first + solve.body, solve, signals, updates, outputs, delta)


def _static(
    model: LFR, inputs: Sequence[Variable], ports: Ports, code: Code, stem: str, comment: str
) -> tuple[list[Statement], list[Expression]]:
    solved = equations(model, np.zeros(0, dtype=bool), inputs, ports, code)
    values = [code.weighted(stem, row, solved.signals) for row in solved.outputs]
    return [*solved.code, Comment(comment), *code.take()], values


def kernel(
    step: Equations,
    compensated: AnyArray,
    windup: ScheduledWindup,
    rest: LFR | None,
    ports: Ports,
    shared: Code,
) -> Kernel:
    """`shared` is what wrote `step`, so that its values need not be computed again."""
    sums = shared.sums
    n, (x, carry) = len(step.delta), state_arrays(sums)
    old = [Variable(sums.type, f"x{i}") for i in range(n)]
    results = [sums.named(f"v{i}", row, step.signals) for i, row in enumerate(step.outputs)]
    respond: list[Statement] = [Comment("The state.")]
    respond += [Let(variable, x.at(i)) for i, variable in enumerate(old)]
    respond += [*step.code, Comment("The output.")]
    respond += [statement for code, _ in results for statement in code]
    steady: list[Expression] = []
    if windup.steady:
        comment = "The output as it will be when the fast modes have settled."
        code, steady = _static(windup.steady, old + ports.inputs, ports, shared, "steady", comment)
        respond += code

    update, corrections = _corrections(windup, ports, sums)
    update.append(update_comment(compensated))
    for i, row in enumerate(step.updates):
        slot = carry.at(int(compensated[:i].sum()))
        extra = [slot] * int(compensated[i]) + corrections[i]
        name = f"{'step' if step.delta[i] else 'next'}{i}"
        # The small terms go in first: added to a larger sum, the carry would be lost again.
        code, value = sums.named(name, [*[1.0] * len(extra), *row], [*extra, *step.signals])
        update += code
        if compensated[i]:
            update += sums.compensated(x.at(i), slot, old[i], value, f"next{i}")
        else:
            update.append(Assign(x.at(i), old[i] + value if step.delta[i] else value))

    fields, strict = state_fields(sums, compensated), bool(compensated.any())
    reset: list[Statement] = []
    if rest:
        comment = "The state that gives this output and moves least."
        reset, values = _static(rest, ports.inputs + ports.wanted, ports, Code(sums), "x", comment)
        reset += [Assign(x.at(i), value) for i, value in enumerate(values)]
    outputs = [value for _, value in results]
    return Kernel(fields, respond, outputs, update, reset, steady=steady, strict=strict)


def _corrections(
    windup: ScheduledWindup, ports: Ports, sums: Sums
) -> tuple[list[Statement], list[list[Expression]]]:
    """Code that finds the anti-windup gain, and the terms that it adds to each state."""
    leaves = list(windup.root.leaves())
    used = np.argwhere(np.any([sums.rounded(cell.gain) for cell in leaves], axis=0))
    gains = [Variable(sums.type, f"unwind{k}") for k in range(len(used))]

    def values(cell: Cell) -> list[Expression]:
        return [Constant(sums.type, sums.rounded(cell.gain)[i, j]) for i, j in used]

    def lookup(cell: Cell) -> list[Statement]:
        if not cell.halves:
            return [] if cell is leaves[-1] else [*map(Assign, gains, values(cell))]
        below = condition("<", ports.parameters[cell.axis], Constant(sums.type, cell.edge))
        return [If(below, *map(lookup, cell.halves))]

    terms: list[list[Expression]] = [[] for _ in windup.root.gain]
    if not gains:
        return [], terms
    body: list[Statement] = [Comment("The anti-windup gain that suits these parameters.")]
    body += [*map(Let, gains, values(leaves[-1])), *lookup(windup.root)]
    sides = [
        ports.parameters[axis] - Constant(sums.type, end) if end else ports.parameters[axis]
        for axis, end in windup.faces
    ]
    for k, (i, j) in enumerate(used):
        term = Variable(sums.type, f"back{k}")
        factors: list[Expression] = [gains[k], *sides, ports.excess[j]]
        body.append(Let(term, reduce(mul, factors)))
        terms[i].append(term)
    return body, terms
