"""The objective `response`: the sampled loop's steps against the analog loop's, at all times.

After a unit step in each reference and a step in each plant input, the plant's input is X / s:

    analog:   X = (I + C P)^-1 [C, I] at s        sampled:   X = (I + K Pd)^-1 [K, I] at e^(s h)

So by Parseval's theorem the squared difference of the outputs is an integral, up to Nyquist, of a
sum over the harmonics. Its cost depends on neither the sample time nor the delay. Along the line
Re s = 1 / (2 T) it is weighted by e^(-t / T), which gives a steady-state offset a finite cost.
"""

from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import AnyArray, Array, ComplexArray
from zedloop.engine.discretize.closed_loop.least_squares import descend, real_columns, real_parts
from zedloop.engine.discretize.closed_loop.lifting import harmonics
from zedloop.engine.discretize.closed_loop.parametrization import Tunable
from zedloop.engine.discretize.closed_loop.stabilization import StabilityConstraint
from zedloop.engine.linalg.matrices import adjoint, inverse
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import StateSpace

# T in time constants of the slowest analog mode: the weight is near 1 while the response lasts.
HORIZON = 20
# Near its minimum the cost is flat, and says little about the control signal or a load. It may rise
# by these fractions, 3% of the RMS in all, to bring those nearer to the analog loop's too.
EFFORT_FRACTION, LOAD_FRACTION = 0.04, 0.02
# The least weight of those two, for when the match is nearly perfect: a mismatch of 100% in them
# costs as much as one of 0.5% in the transient of the step.
LEAST_WEIGHT = 0.005**2
# Trapezoids this close give the RMS to about 0.2%.
PER_DECADE = 24


@dataclass(frozen=True, eq=False)
class Term:
    """A cost |a X - b|^2 + floor, with a floor for each column of X."""

    a: ComplexArray
    b: ComplexArray
    floor: Array

    def costs(self, X: ComplexArray) -> Array:
        return np.asarray((np.abs(self.a @ X - self.b) ** 2).sum(axis=(0, 1)) + self.floor)


class ResponseCost:
    """The cost on a grid that resolves the analog loop's poles and the sampled loop's `poles`."""

    def __init__(
        self, stability: StabilityConstraint, load: float, poles: AnyArray | None = None
    ) -> None:
        loop = stability.loop
        self.stability, self.horizon = stability, HORIZON / loop.decay
        shift = 0.5 / self.horizon
        poles = np.append([] if poles is None else poles, 0.0) - shift
        omega = np.append(0.0, loop.grid(poles, PER_DECADE))
        self.s = shift + 1j * omega
        self._plant = stability.plant.transfer(self.s)
        (p, m), gaps = loop.plant.D.shape, np.diff(omega)
        self._references = np.arange(p + m) < p
        self.weights = np.where(self._references, 1.0, load**2)

        frequencies, weights = harmonics(loop.poles, loop.h).at(omega)
        s = shift + 1j * frequencies
        P, C, _ = loop.at(s)
        widths = (np.append(gaps, 0.0) + np.append(0.0, gaps))[:, None] / 2
        step = (np.sqrt(weights * widths / (np.pi * self.horizon * p)) / s)[..., None, None]
        X = _inputs(C, P)
        self.output, self.effort = _term(step * P, X), _term(step * np.eye(m), X)
        closed = (P @ X)[..., :p]
        self._transient = float(np.sum(np.abs(step * (closed - closed[0, 0])) ** 2))

    def rms(self, controller: StateSpace) -> float:
        K = Response(controller).transfer(self.s)
        return float(np.sqrt(self.output.costs(_inputs(K, self._plant)) @ self.weights))

    def minimised(self, start: Tunable, steps: int) -> Tunable:
        """A better candidate, reached without passing through an unstable loop."""
        return self._descend(start, steps, {self.output: self.weights})

    def regularised(self, start: Tunable, steps: int) -> Tunable:
        """A nearly as good candidate whose control signal and load response match better."""
        X = _inputs(start.response(self.s), self._plant)
        cost = self.output.costs(X) @ self.weights

        def price(fraction: float, term: Term, columns: AnyArray) -> Array:
            mismatch, whole = (term.costs(Y) @ columns or np.inf for Y in (X, 0 * X))
            return np.asarray(
                columns * max(fraction * cost / mismatch, LEAST_WEIGHT * self._transient / whole)
            )

        terms = {
            self.output: self.weights + price(LOAD_FRACTION, self.output, ~self._references),
            self.effort: price(EFFORT_FRACTION, self.effort, self._references),
        }
        return self._descend(start, steps, terms)

    def _descend(self, start: Tunable, steps: int, terms: dict[Term, Array]) -> Tunable:
        """Minimise the sum of the terms, each with a weight for each column of X."""
        floor = np.sqrt(sum(term.floor @ weights for term, weights in terms.items()))
        roots = [(term, w > 0, np.sqrt(w[w > 0])) for term, w in terms.items()]

        def residual(candidate: Tunable) -> Array:
            X = _inputs(candidate.response(self.s), self._plant)
            parts = [real_parts((t.a @ X - t.b)[..., used] * root) for t, used, root in roots]
            return np.concatenate([*parts, [floor]])

        def jacobian(candidate: Tunable) -> Array:
            K, slopes = candidate.response(self.s), candidate.slopes(self.s)
            S = inverse(np.eye(K.shape[1]) + K @ self._plant)
            errors = np.eye(K.shape[2], len(self.weights)) - self._plant @ _inputs(K, self._plant)
            parts = [
                real_columns((t.a @ S)[:, None] @ slopes @ (errors[..., used] * root)[:, None])
                for t, used, root in roots
            ]
            return np.vstack([*parts, np.zeros(len(candidate.x))])

        return descend(start, residual, jacobian, steps, self.stability.allows)


def _inputs(K: ComplexArray, P: ComplexArray) -> ComplexArray:
    S = inverse(np.eye(K.shape[-2]) + K @ P)
    return np.concatenate([S @ K, S], axis=-1)


def _term(a: ComplexArray, X: ComplexArray) -> Term:
    """The sum over the harmonics of |a (Y - X)|^2, as a function of a Y that they all share."""
    b = (a @ X).reshape(len(a), -1, X.shape[-1])
    Q, R = np.linalg.qr(a.reshape(len(a), -1, a.shape[-1]))
    projected = adjoint(Q) @ b
    return Term(R, projected, (np.abs(b - Q @ projected) ** 2).sum(axis=(0, 1)))
