"""A discrete LFR as IR."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from zedloop.codegen.arithmetic.floating.emitter import FloatEmitter, rounded
from zedloop.codegen.blocks.floating.dynamics import FloatState
from zedloop.codegen.blocks.kernel import Dynamics, Locals, read_state
from zedloop.codegen.blocks.scheduled.delta_solve import solve_delta
from zedloop.codegen.blocks.scheduled.rows import rows_with_z, without_dead_channels
from zedloop.codegen.ir import nodes as ir
from zedloop.engine.antiwindup.scheduled import GainRegion, ScheduledWindup
from zedloop.engine.models.scheduled.elimination import elimination_plan
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import AnyArray, Array


@dataclass(frozen=True, eq=False)
class Equations:
    """The code for the loop z = D11 w + r, w = Delta z, and the sums that follow it.

    The rows weigh `signals`, which are [x, w, u, z], and are rounded. A `delta` state's row is
    its increment.
    """

    right_side: list[ir.Statement]  # computes r
    solve: list[ir.Statement]  # computes w and z
    size: int  # of Delta
    pivoting: bool
    signals: list[ir.Expression]
    updates: Array
    outputs: Array
    delta: AnyArray


def equations(
    model: LFR, delta: AnyArray, inputs: Sequence[ir.Variable], own: Locals, code: FloatEmitter
) -> Equations:
    n, M, real = model.states, model.M.copy(), code.format
    M[:n, :n] -= np.diag(delta)
    model = without_dead_channels(replace(model, M=np.where(rounded(M, real) == 0, 0.0, M)))
    size, plan, x = model.size, elimination_plan(model), ir.numbered("x", real, n)
    updates, channels, outputs = np.split(rounded(rows_with_z(model), real), [n, n + size])
    on_x, on_w, on_u, on_z = np.split(channels, [n, n + size, model.M.shape[1]], axis=1)
    with code.apart() as right_side:
        code.comment("The loop w = Delta z, z = D11 w + r is solved for w. First r.")
        r = [code.shared_sum("r", row, [*x, *inputs]) for row in np.hstack([on_x, on_u])]
    with code.apart() as solve:
        w, z = solve_delta(model, plan, np.hstack([on_w, on_z]), own.parameters, r, code)
    pivoting, signals = any(block.pivoting for block in plan), [*x, *w, *inputs, *z]
    return Equations(right_side, solve, size, pivoting, signals, updates, outputs, delta)


def dynamics(
    step: Equations,
    compensated: AnyArray,
    windup: ScheduledWindup,
    rest: LFR | None,
    own: Locals,
    code: FloatEmitter,
) -> Dynamics:
    """`code` is the emitter that wrote `step`, so that its values need not be computed again."""
    state = FloatState(code, step.delta, compensated)
    old = read_state(code, state.x, len(step.delta))
    code.add(*step.right_side, *step.solve)
    code.comment("The output.")
    values = [code.weighted_sum(f"v{i}", row, step.signals) for i, row in enumerate(step.outputs)]
    steady = []
    if windup.steady:
        comment = "The output as it will be when the fast modes have settled."
        steady = _static(windup.steady, old + own.inputs, own, code, "steady", comment)
    output = code.take()

    corrections = _corrections(windup, own, code)
    state.begin_update()
    for i, (row, small) in enumerate(zip(step.updates, corrections, strict=True)):
        state.update(i, old[i], [*np.ones(len(small)), *row], [*small, *step.signals])

    reset = FloatEmitter(code.format, code.fused)
    if rest:
        comment = "The state that gives this output and moves least."
        reset.fill(state.x, _static(rest, own.inputs + own.outputs, own, reset, "x", comment))
    return Dynamics(code, output, code.take(), reset.take(), values, steady, state.compensates)


def _static(
    model: LFR, inputs: list[ir.Variable], own: Locals, code: FloatEmitter, stem: str, comment: str
) -> list[ir.Expression]:
    """The outputs of an LFR that has no state."""
    solved = equations(model, np.zeros(0, dtype=bool), inputs, own, code)
    code.add(*solved.right_side, *solved.solve, ir.Comment(comment))
    return [code.shared_sum(stem, row, solved.signals) for row in solved.outputs]


def _corrections(
    windup: ScheduledWindup, own: Locals, code: FloatEmitter
) -> list[list[ir.Expression]]:
    """Look up the anti-windup gain. Returns the terms that it adds to each state."""
    leaves, p = list(windup.root.leaves()), own.parameters
    used = np.argwhere(np.any([rounded(leaf.gain, code.format) for leaf in leaves], axis=0))

    def values(region: GainRegion) -> list[ir.Expression]:
        return [code.number(rounded(region.gain, code.format)[i, j]) for i, j in used]

    def lookup(region: GainRegion) -> list[ir.Statement]:
        if not region.halves:
            return [] if region is leaves[-1] else [*map(ir.Assign, gains, values(region))]
        return [ir.If(p[region.axis] < code.number(region.edge), *map(lookup, region.halves))]

    gains = ir.numbered("unwind", code.format, len(used))
    if gains:
        code.comment("The anti-windup gain that suits these parameters.")
        code.add(*map(ir.Let, gains, values(leaves[-1])), *lookup(windup.root))
    sides = [p[axis] - code.number(end) if end else p[axis] for axis, end in windup.faces]
    terms: list[list[ir.Expression]] = [[] for _ in windup.root.gain]
    for k, (i, j) in enumerate(used):
        terms[i].append(code.let(f"back{k}", reduce(mul, [gains[k], *sides, own.excess[j]])))
    return terms
