"""A signal-flow network of sums and parameter gains, and its reduction to a small LFR.

All of it is in exact fractions, so whether two channels are dependent needs no tolerance and the
sizes of the gains do not matter.
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.box import Ranges
from zedloop.engine.models.scheduled.expression import RationalExpression
from zedloop.engine.models.scheduled.lfr import LFR, ill_posed

# A signal is a weighted sum of nodes. A node is an input, a state or a channel w of Delta.
Signal = dict[int, Fraction]
INPUT, STATE = "<input>", "<state>"


def combine(*weighted: tuple[Fraction | int, Signal]) -> Signal:
    total: Signal = {}
    for weight, signal in weighted:
        for node, value in signal.items():
            total[node] = total.get(node, 0) + weight * value
    return {node: value for node, value in total.items() if value}


def add(*signals: Signal) -> Signal:
    return combine(*((1, signal) for signal in signals))


class Network:
    """`kinds` says what each node is, and `drives` gives x' for a state and z for a channel."""

    def __init__(self, ranges: Ranges, offsets: Mapping[str, float], divide_last: bool) -> None:
        self.divide_last = divide_last
        self.ranges, self.offsets = ranges, offsets
        self.kinds: list[str] = []
        self.drives: dict[int, Signal] = {}
        self.outputs: list[Signal] = []

    def _node(self, kind: str) -> Signal:
        self.kinds.append(kind)
        return {len(self.kinds) - 1: Fraction(1)}

    def input(self) -> Signal:
        return self._node(INPUT)

    def state(self) -> Signal:
        return self._node(STATE)

    def drive(self, node: Signal, signal: Signal) -> None:
        self.drives[next(iter(node))] = dict(signal)

    def times(self, gain: RationalExpression, signal: Signal) -> Signal:
        weighted = []
        for product, number in gain.terms:
            term = signal
            for factor, power in reversed(product) if self.divide_last else product:
                for _ in range(abs(power)):
                    term = (self._multiply if power > 0 else self._divide)(factor, term)
            weighted.append((number, term))
        return combine(*weighted)

    def _multiply(self, factor: str | RationalExpression, signal: Signal) -> Signal:
        if isinstance(factor, RationalExpression):
            return self.times(factor, signal)
        w = self._node(factor)
        self.drive(w, signal)
        return combine((1, w), (Fraction(repr(self.offsets.get(factor, 0.0))), signal))

    def _divide(self, factor: str | RationalExpression, signal: Signal) -> Signal:
        """Solve factor * y = signal for y, with a temporary node in the place of y."""
        unknown = len(self.kinds)
        rest = self._multiply(factor, self._node(""))
        direct = rest.pop(unknown, Fraction(0))
        if not direct:
            names = [factor] if isinstance(factor, str) else sorted(factor.symbols)
            raise ill_posed({name: self.offsets.get(name, 0.0) for name in names})
        y = combine((1 / direct, signal), (-1 / direct, rest))
        for node in range(unknown, len(self.kinds)):
            if weight := self.drives.get(node, {}).pop(unknown, 0):
                self.drives[node] = combine((1, self.drives[node]), (weight, y))
        return y

    def reduced(self, keep_states: bool) -> LFR:
        """The LFR without the channels that are uncontrollable or unobservable.

        Only nodes of one kind are ever mixed. That commutes with Delta, so the model behaves the
        same however the parameters move.
        """
        inputs = [node for node, kind in enumerate(self.kinds) if kind == INPUT]
        outputs = [-1 - i for i in range(len(self.outputs))]
        rows = self.drives | dict(zip(outputs, self.outputs, strict=True))
        states = [node for node in self.drives if keep_states and self.kinds[node] == STATE]

        def kind(node: int) -> str | None:
            return self.kinds[node] if node in self.drives and node not in states else None

        for sources in (inputs, outputs):
            rows = _transposed(_controllable(rows, sources + states, kind))
        order = [STATE, *self.ranges]
        nodes = {*states, *(node for node in rows if node in self.drives)}
        inner = sorted(nodes, key=lambda node: (order.index(self.kinds[node]), node))
        try:
            M = [
                [float(rows.get(i, {}).get(j, 0)) for j in inner + inputs] for i in inner + outputs
            ]
        except OverflowError:
            raise DesignError("a coefficient overflows", "Rescale the model.") from None
        kinds = [self.kinds[node] for node in inner]
        blocks = tuple((name, kinds.count(name)) for name in self.ranges if name in kinds)
        offsets = {name: value for name, value in self.offsets.items() if value and name in kinds}
        return LFR(np.array(M), kinds.count(STATE), blocks, self.ranges, None, offsets)


def _transposed(rows: Mapping[int, Signal]) -> dict[int, Signal]:
    columns: dict[int, Signal] = {}
    for row, signal in rows.items():
        for node, value in signal.items():
            columns.setdefault(node, {})[row] = value
    return columns


def _controllable(
    rows: Mapping[int, Signal], sources: Sequence[int], kind: Callable[[int], str | None]
) -> dict[int, Signal]:
    """The rows restricted to the sources' controllable subspace, split by kind of node.

    Its basis is kept in reduced echelon form, so the nodes that stay keep their meaning and the
    others become sums of them.
    """
    columns = _transposed(rows)

    def image(vector: Signal) -> Signal:
        return combine(*((value, columns.get(node, {})) for node, value in vector.items()))

    basis: dict[int, Signal] = {}
    waiting = [columns.get(node, {}) for node in sources]
    while waiting:
        reached = waiting.pop(0)
        for own in sorted({name for node in reached if (name := kind(node))}):
            part = {node: value for node, value in reached.items() if kind(node) == own}
            part = combine((1, part), *((-part[n], basis[n]) for n in part if n in basis))
            if not part:
                continue
            # The largest entry as pivot keeps the weights small once they are rounded.
            pivot = max(sorted(part), key=lambda node: abs(part[node]))
            new = combine((1 / part[pivot], part))
            basis = {n: combine((1, v), (-v.get(pivot, 0), new)) for n, v in basis.items()}
            basis[pivot] = new
            waiting.append(image(new))
    kept = {node: columns.get(node, {}) for node in sources}
    kept |= {node: image(vector) for node, vector in basis.items()}
    return {n: row for n, row in _transposed(kept).items() if n in basis or kind(n) is None}
