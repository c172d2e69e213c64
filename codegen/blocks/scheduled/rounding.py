"""The rounding of scheduled code: the time-invariant estimate, at the worst frozen point.

With the parameters fixed the code is a network of weighted sums. The weights that depend on the
parameters are worked out in the code's own precision, so they carry the errors that the C's do.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zedloop.codegen.arithmetic.floating.rounding import ReferenceResponse, Rounding
from zedloop.codegen.arithmetic.realization import INTEGRATOR, Realization
from zedloop.codegen.blocks.kernel import Locals
from zedloop.codegen.blocks.scheduled.dynamics import Equations
from zedloop.codegen.ir import nodes as ir
from zedloop.engine.analysis.worst_case import least_on_grids, worst_over_box
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.scheduled.box import Point, ends, grid, named
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.scheduled.sparsity import components
from zedloop.engine.models.state_space import StateSpace

# Where the schedule takes the gain to zero, the relative error has no bound. So an output is taken
# to be at least this fraction of its largest size in the box.
LEAST_FRACTION = 0.05
# A safety factor: the weights' errors vary erratically over the box, and few points are tried.
UNSAMPLED = 1.5
# The samples for which an integrator's ramp counts towards the size of the output.
RAMP = 100
# A loop of Delta whose terms cancel to less than this fraction may be where rounding is worst.
FRAGILE = 0.1
# Around each such point, and the worst of the search, this many more are drawn. They lie within
# this fraction of the ranges, which changes every rounding error but hardly the model.
DRAWS, NEARBY = 12, 1e-3

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "negate": operator.neg,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "greater": operator.gt,
    "select": lambda test, yes, no: yes if test else no,
}


def scheduled_rounding(
    model: LFR, step: Equations, compensated: AnyArray, own: Locals, format: ir.Format
) -> tuple[Rounding, Point]:
    others = [Response(model.freeze(point)) for point in grid(*ends(model.ranges), 4)]
    found: list[tuple[Rounding, Point]] = []

    def error(point: Point) -> float:
        values = model.values(point).astype(format)
        frozen = model.freeze(values)
        reference = ReferenceResponse(frozen)
        sizes = np.max([np.abs(each.at(reference.points)).max(axis=2) for each in others], axis=0)
        most = _settled_size(frozen, reference)
        reference.level, reference.final_level = (
            np.maximum(
                np.where(level < np.inf, np.minimum(level, most), level), LEAST_FRACTION * sizes
            )
            for level in (reference.level, reference.final_level)
        )
        with np.errstate(all="ignore"):
            rows = _frozen_rows(step, own, values)
        realization = Realization("", rows, model.inputs, model.outputs, step.delta, compensated)
        found.append((reference.measure(realization, format), point))
        return found[-1][0].error

    budget, (low, high) = 9 if len(model.ranges) < 4 else 16, ends(model.ranges)
    suspects = [worst_over_box(lambda p: -error(p), model.ranges, budget, resolution=0.1)[1]]
    suspects += [point for point in _fragile_points(model) if point not in suspects]
    moves = np.random.default_rng(0).uniform(-NEARBY, NEARBY, (DRAWS, len(low))) * (high - low)
    for centre in map(model.values, suspects):
        inside = (low <= centre + moves) & (centre + moves <= high)
        for values in centre + np.where(inside, moves, -moves):
            error(named(model.ranges, values))
    worst, early, gain = np.max([(r.error, r.early, r.gain) for r, _ in found], axis=0).tolist()
    where = max(found, key=lambda each: each[0].error)[1]
    return Rounding(UNSAMPLED * worst, UNSAMPLED * early, gain), where


def _settled_size(model: StateSpace, reference: ReferenceResponse) -> Array:
    """The output's size at each point, but at least a step's once the decaying modes settle.

    This caps the level: an integrator's ramp would dwarf any error, but feedback stops the ramp.
    """
    speeds, sizes = np.abs(np.linalg.eigvals(model.delta_A)), np.abs(reference.exact).max(axis=2)
    slowest = min(speeds[speeds > INTEGRATOR].min(initial=1.0) / 10, 1 / RAMP)
    steps = sizes[: len(reference.steps)][reference.steps.real >= slowest]
    return np.asarray(np.maximum(sizes, steps.max(axis=0)))


def _fragile_points(model: LFR) -> list[Point]:
    """The point where each loop of Delta cancels most, which a coarse search can miss."""
    points = []
    for group in components(model.D11):

        def uncancelled(values: Array, group: list[int] = group) -> Array:
            delta = (values - model.origin)[:, None, model.owner[group]]
            loop, eye = model.D11[np.ix_(group, group)] * delta, np.eye(len(group))
            sensitivity = np.abs(np.linalg.inv(eye - loop)) @ (eye + np.abs(loop))
            return np.asarray(1 / sensitivity.diagonal(0, 1, 2).max(axis=1))

        least, point = least_on_grids(uncancelled, model.ranges)
        if least < FRAGILE and point not in points:
            points.append(point)
    return points


def _frozen_rows(step: Equations, own: Locals, parameters: AnyArray) -> Array:
    """The rows of a `Realization`, found by interpreting the IR with the parameters fixed.

    A value that depends only on the parameters is a scalar. Any other is a row of weights.
    """
    n, kind = len(step.delta), parameters.dtype.type
    sources = [*step.signals[:n], *own.inputs]
    code = [*step.right_side, *step.solve]
    width = len(sources) + len(code)
    known: dict[ir.Expression, Any] = dict(zip(own.parameters, parameters, strict=True))
    known |= {source: np.eye(1, width, k)[0] for k, source in enumerate(sources)}

    def value(expression: ir.Expression) -> Any:
        match expression:
            case ir.Constant():
                return kind(expression.value)
            case ir.Variable():
                return known[expression]
            case ir.Operation(operator="fma", operands=operands):
                a, b, c = (np.float64(value(each)) for each in operands)
                return a * b + c if np.ndim(a * b + c) else kind(a * b + c)
            case ir.Operation(operator=name, operands=operands):
                return _OPERATORS[name](*map(value, operands))
        raise TypeError(expression)

    nodes: list[Array] = []
    for statement in code:
        if isinstance(statement, ir.Let | ir.Assign):
            result = value(statement.value)
            if np.ndim(result):
                nodes.append(result)
                result = np.eye(1, width, len(sources) + len(nodes) - 1)[0]
            target = statement.variable if isinstance(statement, ir.Let) else statement.target
            known[target] = result
    signals: Sequence[Array] = [value(signal) + np.zeros(width) for signal in step.signals]
    rows = np.vstack([*nodes, step.outputs @ signals, step.updates @ signals])
    return rows[:, : len(sources) + len(nodes)]
