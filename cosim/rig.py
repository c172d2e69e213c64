"""Everything around the compiled controller: the plant, the wiring and the real world's flaws."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.fitting.plant_fit import Misfit
from zedloop.engine.models.scheduled.box import Ranges, grid
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import AnyArray, Array, StateSpace, series, static

Model = StateSpace | LFR
Maybe = TypeVar("Maybe", StateSpace, None)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The controller's input is reference @ r + measurement @ y."""

    reference: Array
    measurement: Array
    tracked: AnyArray  # the outputs that are judged against their reference

    @classmethod
    def error(cls, channels: int, sign: float = 1.0) -> "Wiring":
        eye = sign * np.eye(channels)
        return cls(eye, -eye, np.ones(channels, dtype=bool))

    @classmethod
    def separate(cls, tracked: list[int], outputs: int) -> "Wiring":
        """First a reference for each of the tracked outputs, then all measurements."""
        eye = np.eye(outputs)
        judged = np.isin(np.arange(outputs), tracked) if tracked else np.ones(outputs, dtype=bool)
        reference = np.vstack([eye[tracked], np.zeros_like(eye)])
        return cls(reference, np.vstack([np.zeros((len(tracked), outputs)), eye]), judged)

    @classmethod
    def open(cls, inputs: int, outputs: int) -> "Wiring":
        return cls(np.eye(inputs), np.zeros((inputs, outputs)), np.ones(outputs, dtype=bool))

    def feedback(self, controller: StateSpace) -> StateSpace:
        """The controller as it acts on -y, which is all that stability depends on."""
        return series(static(-self.measurement, controller.sample_time), controller)


@dataclass(frozen=True, eq=False)
class Effects:
    """Arrays have an entry, or a (low, high) row, for each channel; 0 is no resolution."""

    sensor_resolution: Array | None = None
    sensor_range: Array | None = None
    sensor_noise: Array | None = None  # standard deviation
    actuator_resolution: Array | None = None
    actuator_range: Array | None = None
    actuator_rate: Array | None = None  # per second
    computation_delay: float = 0.0
    jitter: float = 0.0  # each output is later by up to this much more, at random
    dropped: float = 0.0  # the chance that a sample is missed, and the output held
    seed: int = 0


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """x' = derivative(t, x, u) and y = output(t, x, u), integrated to a relative tolerance."""

    derivative: Callable[[float, Array, Array], Array]
    output: Callable[[float, Array, Array], Array]
    states: int
    tolerance: float = 1e-8


@dataclass(frozen=True, eq=False)
class Rig:
    """With no plant, the controller is a filter: its input is the reference."""

    sample_time: float
    interface: Interface
    wiring: Wiring
    model: Model  # the discrete controller in float64, which the code must follow
    plant: Model | None = None
    delay: float = 0.0  # at the plant's input; the plant model itself has none
    analog: Model | None = None  # the controller as designed, for comparison
    antialias: StateSpace | None = None
    limits: Array | None = None  # the controller's own
    own_windup: bool = False  # the code's anti-windup is not the model's, so do not compare it
    effects: Effects = field(default_factory=Effects)
    ranges: Ranges = field(default_factory=dict)
    nonlinear: NonlinearPlant | None = None  # stands in for the plant in scenarios
    misfit: Misfit | None = None  # of a plant that stands in for one with no state space

    @property
    def latency(self) -> float:
        """From the sample to the plant's input."""
        return self.delay + self.effects.computation_delay

    @property
    def box(self) -> Array:
        """The low ends of the parameters' ranges, then the high ends."""
        return np.reshape(np.array(list(self.ranges.values()), dtype=np.float64), (-1, 2)).T

    def frozen(self, point: Array) -> "Rig":
        """The rig with every model held at these parameters, or at the nearest in range."""
        if not self.ranges:
            return self
        inside = np.clip(point, *self.box)

        def held(model: Model | Maybe) -> StateSpace | Maybe:
            return model.freeze(inside) if isinstance(model, LFR) else model

        plant = None if self.plant is None else held(self.plant)
        analog = None if self.analog is None else held(self.analog)
        return replace(self, model=held(self.model), plant=plant, analog=analog)

    def bare(self) -> "Rig":
        """The linear loop alone: no analog one beside it, and no flaw but the computation delay."""
        effects = Effects(computation_delay=self.effects.computation_delay)
        return replace(self, analog=None, nonlinear=None, effects=effects)

    @cached_property
    def doubt(self) -> float | None:
        """The most that a plant which only stands in puts the loop gain off; None for any other."""
        if self.misfit is None:
            return None
        points = grid(self.box[0], self.box[1], 9) if self.ranges else np.zeros((1, 0))
        return max(self.misfit.in_loop(self.frozen(p).loop()[1], self.antialias) for p in points)

    def loop(self, every_state: bool = False) -> tuple[StateSpace, StateSpace]:
        """For a frozen rig: the delayed and filtered plant, and the controller acting on -y."""
        assert isinstance(self.plant, StateSpace)
        assert isinstance(self.model, StateSpace)
        plant = self.plant if self.antialias is None else series(self.plant, self.antialias)
        return replace(plant, delay=self.latency), self.feedback(self.model, every_state)

    def feedback(self, controller: StateSpace, every_state: bool = False) -> StateSpace:
        """The controller acting on -y.

        An integrator whose scheduled gain is zero here only holds a constant. It is no pole of the
        loop, and is left out unless `every_state` is wanted.
        """
        if self.ranges and not every_state:
            live = np.any(np.hstack([controller.rate, controller.B]), axis=1)
            rate, B, C = (
                controller.rate[np.ix_(live, live)],
                controller.B[live],
                controller.C[:, live],
            )
            controller = controller.with_rate(rate, B, C)
        return self.wiring.feedback(controller)
