"""The realisations worth trying in fixed point, with inputs and outputs in counts.

A state is free or held. A free one is driven by the inputs alone, so its worst case is known and
it never saturates. A held one does not decay, or takes anti-windup; it saturates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from zedloop.codegen.arithmetic.fixed.channels import Channels
from zedloop.codegen.arithmetic.fixed.gains import peak_gains, reached
from zedloop.codegen.arithmetic.realization import (
    INTEGRATOR,
    SEPARATIONS,
    SLOW,
    Realization,
    modal_name,
    monic,
    realizations,
)
from zedloop.engine.antiwindup.gain import Windup, antiwindup
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.modes import growth, minimal, modal_parts
from zedloop.engine.models.state_space import StateSpace, parallel
from zedloop.engine.models.zpk import Roots, delta_zpk, pair_roots

# A stable controller whose peak gain exceeds this multiple of the output's range winds up as an
# integrator does, so it gets anti-windup at the ends of the range.
WINDS_UP = 64.0
# Entries of A - I below this are the rounding error of entries of A near 1.
NEGLIGIBLE = 1e-14
# A mode is left free if anti-windup moves it less than this fraction of the mode it moves most.
UNTOUCHED = 1e-9
# A chain of integrators is used only up to this length, and this condition number of its change of
# basis, so that the loss is below what q31 resolves.
LONGEST_CHAIN, CHAIN_CONDITION = 3, 1e4
# Ratios between singular values of the integral gain. Below the first, the smaller one is zero.
# Within the second, integrating each input by itself needs little more range than the outputs do.
SAME_INTEGRAL, WELL_APART = 1e-12, 100.0
# Several orders of the sections are tried, up to this many sections. Beyond this many states, a
# cascade takes seconds to bound and rounds worse than a modal form.
FEW_SECTIONS, DEEPEST_CASCADE = 6, 24


@dataclass(frozen=True, eq=False)
class FixedForm:
    """States come in the order plain, delta, with error feedback (`compensated`), held."""

    realization: Realization
    held: AnyArray
    windup: Windup

    @property
    def cost(self) -> int:
        """Roughly in instructions: two for a product, four for rounding a sum."""
        r = self.realization
        terms = np.count_nonzero(r.rows, axis=1)
        sums = (terms > 1) | ~is_power_of_two(r.rows.sum(axis=1))
        extras = r.states + r.delta.sum() + 4 * r.compensated.sum()
        return int(2 * terms[sums].sum() + 4 * sums.sum() + extras)


def is_power_of_two(values: Array) -> AnyArray:
    return np.asarray(np.frexp(values)[0] == 0.5)


def _nondecaying(delta_A: Array) -> bool:
    return bool(np.any(growth(np.linalg.eigvals(delta_A), sampled=True) > -INTEGRATOR))


def forms(model: StateSpace, channels: Channels, limited: AnyArray) -> list[FixedForm]:
    """For a model in counts. `limited` marks the outputs with limits."""
    if nondecaying := _nondecaying(model.delta_A):
        model, limited = minimal(model), np.ones_like(limited)
        nondecaying = _nondecaying(model.delta_A)
    else:
        limited = limited | (peak_gains(model.delta_A, model.B, model.C, model.D).sum(1) > WINDS_UP)
    if nondecaying or _windup(model, channels, limited).gain.any():
        return list(_holding(model, channels, limited))
    return [
        _form(each, np.zeros(each.states, dtype=bool), Windup(np.zeros((each.states, 0))))
        for each in (*_cascades(model, channels.bits), *realizations(model))
        if np.isfinite(each.rows).all() and (not each.nodes or model.states <= DEEPEST_CASCADE)
    ]


def _windup(model: StateSpace, channels: Channels, limited: AnyArray) -> Windup:
    """Designed in real units, so that it is the anti-windup of the floating-point code."""
    real = antiwindup(channels.in_real_units(model), limited)
    into, out = channels.interface.input_scales, np.array(channels.interface.output_scales)
    sizes = np.append(np.ones(model.states), into)
    steady = None if real.steady is None else real.steady * sizes / out[:, None]
    return Windup(real.gain * out, steady)


def _holding(model: StateSpace, channels: Channels, limited: AnyArray) -> Iterator[FixedForm]:
    """Modes side by side, so that a held state never drives a free one."""
    seen = set()
    for bound in SEPARATIONS:
        parts = _fewest_integrators([_cleaned(part) for part in modal_parts(model, bound)])
        sizes = [part.states for part in parts]
        if (key := tuple(sorted(sizes))) in seen:
            continue
        seen.add(key)
        gain = _windup(replace(parallel(*parts), D=model.D), channels, limited).gain
        pushes = [
            np.abs(part.C).max() * np.abs(own).max()
            for part, own in zip(parts, np.split(gain, np.cumsum(sizes)[:-1]), strict=True)
        ]
        holds = [
            _nondecaying(part.delta_A) or push > UNTOUCHED * max(pushes)
            for part, push in zip(parts, pushes, strict=True)
        ]
        slow = np.repeat([np.abs(part.poles() - 1).min() < SLOW for part in parts], sizes)
        held = np.repeat(holds, sizes)
        for shape in (_chain, _counting) if np.any(np.greater(sizes, 1) & holds) else (_counting,):
            shaped = [shape(p) if hold else p for p, hold in zip(parts, holds, strict=True)]
            whole = replace(parallel(*shaped), D=model.D)
            windup = _windup(whole, channels, limited)
            windup = replace(windup, gain=windup.gain * held[:, None])
            delta = slow | held
            matrices = (whole.delta_A, whole.B, whole.C, whole.D)
            for carried in (held, delta) if np.any(delta != held) else (held,):
                yield _form(
                    Realization.of(modal_name(sizes), matrices, delta, carried), held, windup
                )


def _cleaned(part: StateSpace) -> StateSpace:
    return part.with_delta_A(
        np.where(np.abs(part.delta_A) < NEGLIGIBLE, 0.0, part.delta_A), part.B, part.C
    )


def _fewest_integrators(parts: list[StateSpace]) -> list[StateSpace]:
    """The plain integrators in a minimal form, since an unobservable one has no bound.

    Where possible each sums one input, so that no weight's error accumulates.
    """
    plain = [part for part in parts if not part.delta_A.any()]
    if sum(part.states for part in plain) < 2:
        return parts
    gain = np.sum([part.C @ part.B for part in plain], axis=0)
    U, sizes, V = np.linalg.svd(gain, full_matrices=False)
    rank, used = int(np.sum(sizes > SAME_INTEGRAL * sizes[0])), gain.any(axis=0)
    B, C = V[:rank], U[:, :rank] * sizes[:rank]
    if rank and rank == used.sum() and sizes[0] < WELL_APART * sizes[rank - 1]:
        B, C = np.eye(len(used))[used], gain[:, used]
    joined = [plain[0].with_delta_A(np.zeros((1, 1)), B[[i]], C[:, [i]]) for i in range(rank)]
    return [part for part in parts if part.delta_A.any()] + joined or parts


def _counting(part: StateSpace) -> StateSpace:
    """Each state in units of its strongest input, whose weight then needs no rounding."""
    s = part.B[np.arange(part.states), np.abs(part.B).argmax(axis=1)]
    s = np.where(s == 0, 1.0, s)
    return part.with_delta_A(part.delta_A * s / s[:, None], part.B / s[:, None], part.C * s)


def _chain(part: StateSpace) -> StateSpace:
    """Each state sums the one before, and the first an input: exact for repeated integrators."""
    n, main = part.states, int(np.abs(part.B).max(axis=0).argmax())
    T = np.column_stack(
        [np.linalg.matrix_power(part.delta_A, k) @ part.B[:, main] for k in range(n)]
    )
    lengths = np.linalg.norm(T, axis=0)
    if n > LONGEST_CHAIN or lengths.min() == 0 or np.linalg.cond(T / lengths) > CHAIN_CONDITION:
        return _counting(part)
    delta_A, B = np.eye(n, k=-1), np.linalg.solve(T, part.B)
    delta_A[:, -1], B[:, main] = -np.poly(part.delta_A)[:0:-1].real, np.eye(n)[0]
    # For repeated poles at z = 1 these coefficients are rounding error, which scales as a power.
    delta_A[
        np.abs(delta_A[:, -1]) < NEGLIGIBLE * np.abs(part.delta_A).max() ** np.arange(n, 0, -1), -1
    ] = 0.0
    return part.with_delta_A(delta_A, B, part.C @ T)


def _cascades(model: StateSpace, bits: int) -> Iterator[Realization]:
    if model.D.size != 1 or not 0 < model.states <= DEEPEST_CASCADE:
        return
    zeros, poles, gain = delta_zpk(model)
    if gain and np.isfinite(gain):
        apart = pair_roots(zeros, poles)
        # Two real poles cost less as one section, though they round worse.
        singles = [each for each in apart if len(each[1]) == 1]
        pairs = zip(singles[::2], [*singles[1::2], ([], [])], strict=False)
        joined = [(a[0] + b[0], a[1] + b[1]) for a, b in pairs]
        joined += [each for each in apart if len(each[1]) == 2]
        for sections in (joined, apart) if len(singles) > 1 else (apart,):
            # The order of the sections changes the rounding, and not the cost.
            rising = sorted(sections, key=lambda each: max(abs(1 + pole) for pole in each[1]))
            count = len(rising)
            mixed = [-1 - k // 2 if k % 2 else k // 2 for k in range(count)]
            # The gain is spread evenly or, for q15, also left to the last section: a leading weight
            # of 1 is a cheap shift in a 32-bit sum, but a costly one in 64 bits.
            even = np.append(np.sign(gain), np.ones(count - 1)) * abs(gain) ** (1 / count)
            last = np.append(np.ones(count - 1), gain)
            splits = [last, even] if bits < 31 and count > 1 else [even]
            orders = (mixed, range(count), mixed[::-1], range(count)[::-1])
            tried = orders if count <= FEW_SECTIONS else orders[:1]
            for order in dict.fromkeys(tuple(k % count for k in each) for each in tried):
                for gains in splits:
                    yield _shared_sections([rising[k] for k in order], gains)


def _shared_sections(sections: list[tuple[Roots, Roots]], gains: Array) -> Realization:
    """Direct form I, in which a section's past outputs are the next one's past inputs.

    Each section is a single sum, rounded once.
    """
    orders = [len(p) for _, p in sections]
    depths = np.maximum([0, *orders], [*orders, 0])
    n, starts = int(depths.sum()), np.append(0, np.cumsum(depths))
    signals = np.eye(n + 1 + len(sections))
    # The input and each section's output, followed by its past values. The oldest is stored first.
    taps = [signals[[n + k, *range(starts[k], starts[k + 1])[::-1]]] for k in range(len(depths))]
    nodes = []
    for k, roots in enumerate(sections):
        b, a = map(monic, roots)
        b = np.pad(b, (len(a) - len(b), 0)) * gains[k]
        nodes.append(b @ taps[k][: len(a)] - a[1:] @ taps[k + 1][1 : len(a)])
    rows = np.vstack([*nodes, taps[-1][0], *(each[-2::-1] for each in taps)])
    return Realization.plain("direct form I sections", rows, n)


def _form(r: Realization, held: AnyArray, windup: Windup) -> FixedForm:
    """The states put in order, without the signals that no input drives or no output reads."""
    n, m = r.states, r.inputs
    nodes, outputs, updates = r.stages()
    links = np.vstack([updates, np.zeros((m, r.rows.shape[1])), nodes]) != 0
    given = np.isin(np.arange(len(links)), np.arange(n, n + m))
    needed = reached(links, given) & reached(links.T, outputs.any(axis=0)) | given
    order = np.argsort(r.kinds + held, kind="stable")
    states = order[needed[order]]
    columns = np.append(states, n + np.flatnonzero(needed[n:]))
    rows = np.vstack([nodes[needed[n + m :]], outputs, updates[states]])[:, columns]
    gain = windup.gain[states] if windup.gain.size else np.zeros((len(states), r.outputs))
    steady = None if windup.steady is None else windup.steady[:, columns[: len(states) + m]]
    realization = Realization(r.form, rows, m, r.outputs, r.delta[states], r.compensated[states])
    return FixedForm(realization, held[states], Windup(gain, steady))
