"""Worst-case bounds on the output's error, in counts, for as long as nothing saturates."""

import math
from dataclasses import replace

import numpy as np

from zedloop.codegen.arithmetic.fixed.channels import Channels
from zedloop.codegen.arithmetic.fixed.forms import is_power_of_two
from zedloop.codegen.arithmetic.fixed.gains import peak_gains
from zedloop.codegen.arithmetic.fixed.scaling import Plan, disturbed
from zedloop.codegen.arithmetic.realization import INTEGRATOR, Realization
from zedloop.engine.arrays import Array
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace, parallel

# The float64 model that the code is compared with rounds too, by this fraction of full scale.
MODEL_ROUNDING = 2.0**-38
# A gain in counts below this is zero, and its change is measured against full scale.
NO_GAIN = 1e-9


def arithmetic_bound(plan: Plan, channels: Channels, samples: float = math.inf) -> Array:
    """The bound on the difference from the controller with the rounded weights."""
    return _at_limits(_spread(plan.realization, *plan.roundings(), samples), plan, channels)


def error_bound(
    plan: Plan, exact: StateSpace, channels: Channels, samples: float = math.inf
) -> Array:
    """The bound on the difference from the exact controller, which is given in counts."""
    rounded, (rows, read) = plan.realization, plan.roundings()
    if plan.form.held.any():
        # The difference of two integrators has no bound, but a weight's error times its signal has.
        ideal = plan.form.realization
        rows = rows + np.abs(rounded.rows - ideal.rows) @ (plan.peaks * plan.units)
        return _at_limits(_spread(ideal, rows, read, samples), plan, channels)
    gap = parallel(rounded.model(), replace(exact, C=-exact.C, D=-exact.D))
    weights = channels.top * peak_gains(gap.delta_A, gap.B, gap.C, gap.D, samples).sum(axis=1)
    return _at_limits(weights + _spread(rounded, rows, read, samples), plan, channels)


def idle_bound(plan: Plan) -> Array:
    """The whole counts that the free states can keep in each output once the input is zero."""
    r, (rows, read), free = plan.realization, plan.roundings(), ~plan.form.held
    last = rows[r.nodes : r.nodes + r.outputs].copy()
    rows[r.nodes :] *= np.append(np.zeros(r.outputs), free)
    return np.asarray(np.floor(_spread(r, rows, read * free, math.inf) + last))


def saturates(plan: Plan, channels: Channels) -> Array:
    """(outputs, 2): whether each output can reach past its lower and its upper limit."""
    peaks, (low, high) = plan.outputs.peaks(plan.peaks), channels.edges.T
    return np.column_stack([-peaks < low, peaks > high])


def output_steps(plan: Plan, channels: Channels) -> Array:
    """1, or the power of two by which a q31 output is one signal with no limits of its own.

    That signal is saturated before it is scaled up, which is one instruction in place of a 64-bit
    comparison. The output then stops a step short of full scale.
    """
    values, top = plan.outputs.values, channels.top
    steps = values.sum(axis=1)
    single = (np.count_nonzero(values, axis=1) == 1) & is_power_of_two(steps) & (steps > 1)
    whole = (channels.edges == [-top, top - 1]).all(axis=1)
    return np.where(single & whole & (steps < top) & (channels.bits == 31), steps, 1.0)


def _spread(r: Realization, rows: Array, read: Array, samples: float) -> Array:
    """The most that rounding errors of these sizes can add up to in each output."""
    _, outputs, change = r.flow()
    _, D, B = disturbed(r, rows, read)
    n = r.states
    return np.asarray(peak_gains(change[:, :n], B, outputs[:, :n], D, samples).sum(axis=1))


def _at_limits(bound: Array, plan: Plan, channels: Channels) -> Array:
    """The bound, raised to cover the rounding of each limit to a whole count."""
    steps = output_steps(plan, channels)[:, None]
    gaps = np.abs(channels.edges // steps * steps - channels.limits) * saturates(plan, channels)
    return np.asarray(np.maximum(bound, gaps.max(axis=1)) + MODEL_ROUNDING * channels.top)


def pole_shift(plan: Plan) -> float:
    """The furthest that rounding the weights moved a pole in the z-plane."""
    before, after = (r.model().poles() for r in (plan.form.realization, plan.realization))
    gaps = np.abs(before[:, None] - after)
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max())) if gaps.size else 0.0


def dc_gain_change(plan: Plan) -> float:
    """Relative to the largest DC gain. For an integrator, the change of its gain."""
    models = [r.model() for r in (plan.form.realization, plan.realization)]
    integrates = np.any(np.abs(models[0].poles() - 1) < INTEGRATOR)
    point = np.array([1j * INTEGRATOR * integrates])
    before, after = (Response(model).at(point) for model in models)
    size = np.abs(before).max()
    return float(np.abs(after - before).max() / (size if size > NO_GAIN else 1.0))
