"""All that is continuous in a run, as one linear system z' = M z with no inputs.

z holds the plant, the anti-aliasing filter, the analog loop that runs alongside, generators for
the signals, the actuator's slope and its position. Stepping is exact because every input is a
state, which the loop overwrites when it changes.
"""

import math
from dataclasses import dataclass

import numpy as np

from zedloop.cosim.rig import Model, Rig
from zedloop.cosim.scenario import Scenario, Signal
from zedloop.engine.models.pade import pade
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import AnyArray, Array, StateSpace, diagonal

# The analog loop's delay is a Pade model of at most this order; the sampled loop's is exact.
PADE_ORDER = 12


@dataclass(frozen=True, eq=False)
class Scheduled:
    """A matrix [M0 Mw; Z0 Zw] whose last rows and columns close through w = Delta z."""

    matrix: Array
    owner: AnyArray  # the parameter of each channel of Delta
    origin: Array  # the value of that parameter at which the channel is zero

    def at(self, point: Array) -> Array:
        rows, columns = (size - len(self.owner) for size in self.matrix.shape)
        delta, M = point[self.owner] - self.origin, self.matrix
        z = np.linalg.solve(np.eye(len(delta)) - M[rows:, columns:] * delta, M[rows:, :columns])
        return np.asarray(M[:rows, :columns] + M[:rows, columns:] * delta @ z)


@dataclass(frozen=True, eq=False)
class System:
    """The rows of `equations` are, over z:

    z'; what is sampled (measurement, reference, each parameter's signal); and what is observed
    (output, its target, the analog loop's output).
    """

    equations: Scheduled
    start: Array
    settings: Array  # rows of (time, index in z, value), in order of time
    compared: bool  # there is an analog loop
    plant: slice  # where the plant's states are in z
    own: int  # the states ahead of the analog loop's


def lfr_parts(model: Model) -> tuple[tuple[Array, ...], AnyArray, Array]:
    """A, B1, B2, C1, D11, D12, C2, D21, D22; and each channel's parameter and origin."""
    if isinstance(model, LFR):
        return model.matrices, model.owner, model.origin[model.owner]
    A, B, C, D = model.A, model.B, model.C, model.D
    parts = (A, A[:, :0], B, A[:0], A[:0, :0], B[:0], C, C[:, :0], D)
    return parts, np.zeros(0, dtype=int), np.zeros(0)


class _Builder:
    """Signals are rows over all variables, which are numbered as they are made."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.count = capacity, 0
        self.rows: dict[str, list[Array]] = {"state": [], "delta": [], "algebraic": []}
        self.columns: dict[str, list[int]] = {kind: [] for kind in self.rows}
        self.owner: list[int] = []
        self.origin: list[float] = []
        self.settings: list[Array] = [np.zeros((0, 3))]

    def zero(self, count: int) -> Array:
        return np.zeros((count, self.capacity))

    def new(self, kind: str, count: int) -> tuple[Array, Array]:
        """Variables, and the rows that define them, to be filled in."""
        self.columns[kind] += range(self.count, self.count + count)
        self.rows[kind].append(self.zero(count))
        self.count += count
        return np.eye(count, self.capacity, self.count - count), self.rows[kind][-1]

    def block(self, model: Model, given: Array, start: Array | None = None) -> Array:
        (A, B1, B2, C1, D11, D12, C2, D21, D22), owner, origin = lfr_parts(model)
        for i, value in enumerate([] if start is None else start):
            self.set(np.zeros(1), i, np.array([value]))
        (x, derivative), (w, z) = self.new("state", len(A)), self.new("delta", len(owner))
        self.owner += owner.tolist()
        self.origin += origin.tolist()
        derivative[:] = A @ x + B1 @ w + B2 @ given
        z[:] = C1 @ x + D11 @ w + D12 @ given
        return np.asarray(C2 @ x + D21 @ w + D22 @ given)

    def set(self, times: Array, offset: int, values: Array) -> None:
        """At these times, overwrite the state that is `offset` places after the last one made."""
        index = np.full(len(times), len(self.columns["state"]) + offset)
        self.settings.append(np.column_stack([times, index, values]))

    def generators(self, signals: tuple[Signal, ...], channels: int) -> Array:
        rows = self.zero(channels)
        for row, signal in zip(rows, signals, strict=False):
            if signal.times.size:
                sloped = bool(signal.slopes.any())
                self.set(signal.times, 0, signal.values)
                if sloped:
                    self.set(signal.times, 1, signal.slopes)
                x, derivative = self.new("state", 1 + sloped)
                derivative[:-1] = x[1:]
                row += x[0]
            if (wave := signal.sine) is not None:
                for i, part in enumerate((math.sin(wave.phase), math.cos(wave.phase))):
                    self.set(np.array([wave.start]), i, np.array([wave.amplitude * part]))
                x, derivative = self.new("state", 2)
                derivative[:] = wave.frequency * np.array([x[1], -x[0]])
                row += x[0]
        return rows

    def finish(self, watched: list[Array]) -> Scheduled:
        """The equations, with the algebraic variables solved for."""
        M = np.vstack([*self.rows["state"], *watched, *self.rows["delta"]])
        kept, solved = self.columns["state"] + self.columns["delta"], self.columns["algebraic"]
        matrix = M[:, kept]
        if solved:
            loop = np.vstack(self.rows["algebraic"])
            matrix += M[:, solved] @ np.linalg.solve(
                np.eye(len(loop)) - loop[:, solved], loop[:, kept]
            )
        return Scheduled(matrix, np.array(self.owner, dtype=int), np.array(self.origin))


def assemble(rig: Rig, scenario: Scenario) -> System:
    plant, analog, wiring = rig.plant, rig.analog, rig.wiring
    m, p = rig.interface.outputs, wiring.measurement.shape[1]
    references = wiring.reference.shape[1]
    models = [each for each in (plant, plant, analog, rig.antialias) if each is not None]
    capacity = sum(each.states + len(lfr_parts(each)[1]) for each in models)
    capacity += 4 * (2 * references + m + p + len(rig.ranges)) + (PADE_ORDER + 3) * m
    build = _Builder(capacity)

    # The loop finds the actuator at the head of z.
    u, moves = build.new("state", m)
    if rig.effects.actuator_rate is not None:
        moves[:] = build.new("state", m)[0]
    r = build.generators(scenario.reference, references)
    before = build.generators(scenario.input_disturbance, m)
    after = build.generators(scenario.output_disturbance, p)
    own = tuple(each if isinstance(each, Signal) else Signal() for each in scenario.parameters)
    parameters = build.generators(own, len(rig.ranges))

    ideal, start = build.zero(p), scenario.initial_state
    lateness = rig.delay + (analog.delay if isinstance(analog, StateSpace) else 0.0)
    first = mine = len(build.columns["state"])
    if plant is None:
        if analog is not None:
            late = tuple(signal.delayed(lateness) for signal in scenario.reference)
            ideal = build.block(analog, build.generators(late, references) if lateness else r)
        watched = [build.zero(p), r, parameters, u, ideal, ideal]
    else:
        if rig.nonlinear is None:
            y = build.block(plant, u + before, start) + after
            sensed = y if rig.antialias is None else build.block(rig.antialias, y)
        else:  # the loop adds what the integrator says
            y = sensed = build.zero(p)
        mine = len(build.columns["state"])
        if analog is not None:
            command, definition = build.new("algebraic", m)
            if lateness:
                order = min(math.ceil(2 * math.pi * lateness / rig.sample_time) + 1, PADE_ORDER)
                command = build.block(diagonal(pade(lateness, order), m), command)
            ideal = build.block(plant, command + before, start) + after
            definition[:] = build.block(analog, wiring.reference @ r + wiring.measurement @ ideal)
        watched = [sensed, r, parameters, y, r, ideal]
    settings = np.vstack(build.settings)
    return System(
        build.finish(watched),
        np.zeros(len(build.columns["state"])),
        settings[np.argsort(settings[:, 0], kind="stable")],
        analog is not None,
        slice(first, first + (plant.states if plant and not rig.nonlinear else 0)),
        mine,
    )
