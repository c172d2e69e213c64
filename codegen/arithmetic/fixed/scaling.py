"""Choosing every signal's binary point and every weight, and proving that nothing overflows."""

from dataclasses import dataclass, replace

import numpy as np

from zedloop.codegen.arithmetic.fixed.channels import Channels
from zedloop.codegen.arithmetic.fixed.forms import FixedForm, is_power_of_two
from zedloop.codegen.arithmetic.fixed.gains import joint_peak, peak_gains
from zedloop.codegen.arithmetic.fixed.stages import DoesNotFit, Stage, quantize
from zedloop.codegen.arithmetic.realization import Realization
from zedloop.engine.antiwindup.rest import resting_state
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.state_space import StateSpace

# The margin on each guess at a peak, which must also cover rounding; and the most guesses.
GUESS, ATTEMPTS = 1.02, 5
# A held state saturates at no less than this multiple of what an unsaturated output can need.
HELD_ROOM = 1.25
# A reset sets an output through the free states only if their DC gain, in counts, exceeds this.
LEAST_DC_GAIN = 1e-3


@dataclass(frozen=True)
class Word:
    bits: int  # of a signal, without its sign
    accumulator: int  # with its sign
    truncates: bool = False  # nodes are rounded down, which saves loading a half


@dataclass(frozen=True, eq=False)
class Reset:
    """Free states are put where a steady input would leave them, so that their peaks still hold.

    `level` gives that steady input from [in, out]; `states` gives the state from [in, out, level].
    """

    level: Stage
    states: Stage
    unit: float  # of the level, in counts


@dataclass(frozen=True, eq=False)
class Plan:
    """A realisation in integers. Its signals are [states, inputs, nodes], as in a Realization."""

    form: FixedForm
    word: Word
    units: Array  # what a count of each signal is worth
    peaks: Array  # in those counts
    roots: AnyArray  # the signal that each is a copy of, or itself
    nodes: Stage
    outputs: Stage
    steady: Stage | None  # the outputs without their transients
    excess_shifts: AnyArray  # each output's excess drops this many bits
    updates: Stage  # over the signals and then the excesses
    reset: Reset | None = None

    @property
    def past_inputs(self) -> AnyArray:
        """The mask of the states that merely repeat an input."""
        r = self.form.realization
        return np.isin(self.roots[: r.states], r.states + np.arange(r.inputs))

    @property
    def corrected(self) -> AnyArray:
        """The mask of the outputs whose excess pulls a state back."""
        return np.asarray(self.updates.weights[:, len(self.units) :].any(axis=0))

    @property
    def carried(self) -> AnyArray:
        """The mask of the states that keep what their shift drops: error feedback."""
        return np.asarray(self.form.realization.compensated & (self.updates.shifts > 0))

    @property
    def row_units(self) -> Array:
        r = self.form.realization
        nodes = self.units[r.states + r.inputs :]
        return np.concatenate([nodes, np.ones(r.outputs), self.units[: r.states]])

    @property
    def realization(self) -> Realization:
        """What the weights make of the form's realisation."""
        values = [stage.values[:, : len(self.units)] for stage in self._stages]
        rows = np.vstack(values) * self.row_units[:, None] / self.units
        return replace(self.form.realization, rows=rows)

    @property
    def _stages(self) -> tuple[Stage, Stage, Stage]:
        return self.nodes, self.outputs, self.updates

    def roundings(self) -> tuple[Array, Array]:
        """The most that rounding adds to each row, and to each state as it is read.

        With error feedback a state and its remainder are together exact, and the only error is
        that readers do not see the remainder.
        """
        r = self.form.realization
        rows = np.concatenate([s.rounding(len(self.units)) for s in self._stages]) * self.row_units
        states = rows[len(rows) - r.states :]
        read = states * r.compensated
        states -= read
        return rows, read


def disturbed(r: Realization, rows: Array, read: Array) -> tuple[Array, Array, Array]:
    """As Realization.flow, from errors of these sizes in the rows and in the states as read."""
    n, known = r.states, r.states + r.inputs
    signals, outputs, change = (np.hstack([M[:, known:] * rows, M[:, :n] * read]) for M in r.flow())
    return signals, outputs, change


def needed_peaks(form: FixedForm, channels: Channels) -> Array:
    """The size of each signal with exact coefficients; infinite if it has no bound."""
    r, held = form.realization, form.held
    peaks = _input_peaks(r, held, channels)
    if held.any():
        # With the anti-windup gain as an observer's, the state is a stable function of the input
        # and the output. So it is bounded for as long as the output does not saturate.
        model, L = r.model(), form.windup.gain
        sizes = np.append(np.full(r.inputs, channels.top), channels.largest)
        B, C = np.hstack([model.B - L @ model.D, L]), np.eye(r.states)[held]
        observed = peak_gains(model.delta_A - L @ model.C, B, C, np.zeros((len(C), len(sizes))))
        started = np.abs(_resting(model, held)[1][held]) @ np.append(sizes, sizes[: r.inputs])
        peaks[np.flatnonzero(held)] = HELD_ROOM * np.maximum(observed @ sizes, started)
    return peaks


def scale(form: FixedForm, needed: Array, word: Word, channels: Channels) -> Plan:
    """A plan in which no input, and no reset, takes a signal past its peak.

    The weights depend on the peaks and the peaks on the weights, so the peaks are guessed, and
    then worked out again from the rounded weights with every rounding error at its worst.
    """
    r, (roots, factors) = form.realization, _copies(form.realization)
    given = (roots >= r.states) & (roots < r.states + r.inputs)
    held = np.append(form.held, np.zeros(len(roots) - r.states, dtype=bool))
    for _ in range(ATTEMPTS):
        if not np.all(np.isfinite(needed) & (needed > 0)):
            break
        shared = np.zeros(len(roots))
        np.maximum.at(shared, roots, GUESS * needed / factors)
        units = 2.0 ** np.ceil(np.log2(shared[roots] / (2**word.bits - 1)))
        peaks = np.where(held, 2**word.bits - 1, np.ceil(shared[roots] / units))
        units, peaks = np.where(given, 1.0, units) * factors, np.where(given, channels.top, peaks)
        plan = _quantized(form, word, units, peaks, roots, channels)
        if np.all(given | held):  # each is within its peak by construction
            return replace(plan, reset=_reset(plan, channels)[0])
        rounded = plan.realization
        if not np.isfinite(found := _input_peaks(rounded, form.held, channels)).all():
            break
        reset, misplaced = _reset(plan, channels)
        rows, read = plan.roundings()
        found += _noise_peaks(rounded, form.held, rows, read + misplaced)
        if np.all((found <= peaks * units) | given | held):
            return replace(plan, reset=reset)
        needed = np.maximum(needed, GUESS * found)
    raise DoesNotFit


def _copies(r: Realization) -> tuple[AnyArray, Array]:
    """For each signal, the one that it merely repeats, and the power of two between them."""
    nodes, _, updates = r.stages()
    rows = np.vstack([updates * ~r.delta[:, None], np.zeros((r.inputs, r.rows.shape[1])), nodes])
    copy = (np.count_nonzero(rows, axis=1) == 1) & is_power_of_two(rows.sum(axis=1))
    roots = np.where(copy, rows.argmax(axis=1), np.arange(len(rows)))
    factors = np.where(copy, rows.sum(axis=1), 1.0)
    for _ in range(len(rows).bit_length()):
        roots, factors = roots[roots], factors * factors[roots]
    return roots, factors


def _quantized(
    form: FixedForm, word: Word, units: Array, peaks: Array, roots: AnyArray, channels: Channels
) -> Plan:
    r, size = form.realization, word.accumulator
    n, known = r.states, r.states + r.inputs
    node_rows, output_rows, update_rows = (rows * units for rows in r.stages())
    nodes = quantize(node_rows / units[known:, None], peaks, size, truncates=word.truncates)
    # A limit is subtracted from each of these.
    outputs, steady = quantize(output_rows, peaks, size, channels.top), None
    if form.windup.steady is not None:
        rows = np.pad(form.windup.steady, ((0, 0), (0, r.nodes))) * units
        steady = quantize(rows, peaks, size, channels.top)
    cuts = outputs.peaks(peaks) + channels.top
    shifts = np.maximum(np.ceil(np.log2(cuts / (2**word.bits - 2))), 0).astype(int)
    rows = np.hstack([update_rows, form.windup.gain * 2.0**shifts]) / units[:n, None]
    # A delta state is added to its sum.
    updates = quantize(rows, np.append(peaks, cuts / 2.0**shifts + 1), size, 2.0**word.bits)
    return Plan(form, word, units, peaks, roots, nodes, outputs, steady, shifts, updates)


def _input_peaks(r: Realization, held: AnyArray, channels: Channels) -> Array:
    """What inputs in range can make of each free signal."""
    free, inputs = np.flatnonzero(~held), slice(r.states, r.states + r.inputs)
    signals, _, change = r.flow()
    delta_A, B = change[np.ix_(free, free)], change[free, inputs]
    return np.asarray(
        channels.top * peak_gains(delta_A, B, signals[:, free], signals[:, inputs]).sum(1)
    )


def _noise_peaks(r: Realization, held: AnyArray, rows: Array, read: Array) -> Array:
    free = np.flatnonzero(~held)
    signals, _, change = r.flow()
    D, _, B = disturbed(r, rows, read)
    return joint_peak(change[np.ix_(free, free)], B[free], signals[:, free], D)


def _resting(model: StateSpace, held: AnyArray) -> tuple[Array, Array]:
    """The matrices of a Reset: the level from [in, out], and the state from [in, out, level]."""
    (p, m), free = model.D.shape, ~held
    X = np.zeros((model.states, 2 * m + p))
    try:
        X[free, m + p :] = -np.linalg.solve(model.delta_A[np.ix_(free, free)], model.B[free])
    except np.linalg.LinAlgError:
        raise DoesNotFit from None
    dc_gain = model.C @ X[:, m + p :]
    own = replace(model, A=model.A[np.ix_(held, held)], B=model.B[held], C=model.C[:, held])
    X[held, : m + p] = resting_state(own)
    X[held, m + p :] = -X[held, m : m + p] @ dc_gain
    # The level differs from the input only for outputs that no held state can set.
    unset = np.eye(p) - model.C @ X[:, m : m + p]
    U, sizes, V = np.linalg.svd(unset @ dc_gain, full_matrices=False)
    inverse = V.T @ (U.T / np.where(sizes > LEAST_DC_GAIN, sizes, np.inf)[:, None])
    return np.eye(m, m + p) + inverse @ unset @ np.hstack([-model.D - dc_gain, np.eye(p)]), X


def _reset(plan: Plan, channels: Channels) -> tuple[Reset, Array]:
    """The reset, and how far its rounding may misplace each free state.

    That error is made once, so it is bounded by the same error in every reading of the state.
    """
    r = plan.realization
    n, m, p = r.states, r.inputs, r.outputs
    level, X = _resting(r.model(), plan.form.held)
    unit = min(channels.top / 2.0**30, 1.0)
    X = X * np.append(np.ones(m + p), np.full(m, unit)) / plan.units[:n, None]
    for i in np.flatnonzero(plan.past_inputs):
        X[i] = unit * np.eye(2 * m + p)[m + p + plan.roots[i] - n]  # a past input, exactly
    peaks = np.append(np.full(m + p, channels.top), np.full(m, channels.top / unit))
    states = quantize(X, peaks, 64)
    misplaced = (np.abs(states.values - X) @ peaks + 0.5) * plan.units[:n] * ~plan.form.held
    return Reset(quantize(level / unit, peaks[: m + p], 64), states, unit), misplaced
