"""A rig, a runner and a scenario, set up in the native loop and ready to step."""

import math

import numpy as np

from zedloop.codegen.wrapper import STATUSES
from zedloop.cosim.native import transitions
from zedloop.cosim.native.binding import NativeLoop, columns
from zedloop.cosim.native.system import assemble, lfr_parts
from zedloop.cosim.native.transitions import BITS, TICKS
from zedloop.cosim.plants import Integrator
from zedloop.cosim.rig import Rig
from zedloop.cosim.scenario import Follow, Scenario
from zedloop.engine.antiwindup.gain import Windup, antiwindup, following_gain
from zedloop.engine.models.hold import loop_delay
from zedloop.engine.models.state_space import AnyArray, Array, StateSpace
from zedloop.targets.runners.runner import Runner

NEVER = np.iinfo(np.int64).max


class Stepper:
    """`glances` observations are made in each sample, at the middles of equal parts of it.

    With `horizon`, in samples, the float64 model runs alongside. With `reach`, in seconds, the
    delay may be changed up to that long, and `trim` shifts the commands and references.
    """

    def __init__(
        self,
        rig: Rig,
        runner: Runner,
        scenario: Scenario,
        glances: int,
        horizon: int = 0,
        reach: float | None = None,
    ) -> None:
        self.rig, self.glances = rig, glances
        interface, effects, h = rig.interface, rig.effects, rig.sample_time
        self.system = system = assemble(rig, scenario)
        self.n, m = len(system.start), interface.outputs
        self.outputs, references = rig.wiring.measurement.shape[1], rig.wiring.reference.shape[1]
        self.sampled = self.outputs + references + len(rig.ranges)
        ticks = np.rint(np.minimum(system.settings[:, 0] / h * TICKS, NEVER / 2)).astype(np.int64)
        delta = len(system.equations.owner)
        self.random = bool(effects.sensor_noise is not None or effects.jitter or effects.dropped)
        slew = effects.actuator_rate is not None
        self.events = bool(
            np.any(ticks % TICKS) or delta or slew or effects.jitter or rig.nonlinear
        )
        converters = (effects.sensor_resolution, effects.sensor_range)
        converters += (effects.actuator_resolution, effects.actuator_range)  # type: ignore[assignment]
        fixed = interface.full_scale if interface.input_scales else 0
        shape = {
            "BITS": BITS,
            "CLAMPED": STATUSES["CLAMPED"][0],
            "STATES": self.n,
            "INPUTS": interface.inputs,
            "COMMANDS": m,
            "PARAMETERS": len(rig.ranges),
            "OUTPUTS": self.outputs,
            "REFERENCES": references,
            "DELTA": delta,
            "EVENTS": self.events,
            "SLEW": slew,
            "RANDOM": self.random,
            "NONLINEAR": rig.nonlinear is not None,
            "CONVERTERS": any(each is not None for each in converters),
            "TRIM": reach is not None,
            "FIXED": fixed,
            "SINGLE": interface.arithmetic == "float32",
            "COMPARE": horizon > 0,
            "LIMITS": rig.limits is not None,
            "OWN_WINDUP": rig.own_windup,
            "MODEL_STATES": rig.model.states,
            "MODEL_DELTA": len(lfr_parts(rig.model)[1]),
            "MODEL_DELAY": rig.model.delay_samples if isinstance(rig.model, StateSpace) else 0,
        }
        self.loop = loop = NativeLoop(shape)
        loop.fields.period = h
        loop.connect(runner, interface.inputs, interface.parameters, m)
        runner.restart()
        if rig.nonlinear is not None:
            integrator = Integrator(rig.nonlinear, rig.antialias, scenario, self.outputs, h / TICKS)
            loop.integrate_with(integrator, m, self.outputs)
        self.state = loop.give("z", system.start)
        loop.give("setting_tick", np.append(ticks, NEVER))
        loop.give("setting_index", system.settings[:, 1])
        loop.give("setting_value", system.settings[:, 2])
        loop.give("wiring", columns(np.hstack([rig.wiring.measurement, rig.wiring.reference])))
        loop.give("raw", interface.input_scales)
        self.trim = loop.give("trim", np.zeros(m + references))
        # A filter is watched at its samples, as there is nothing between them.
        self.moments = (np.arange(glances) + 0.5 * (rig.plant is not None)) / max(glances, 1)
        self._give_schedule(scenario)
        self._give_effects(max(reach or 0.0, rig.latency) + effects.jitter)
        self._give_equations()
        self.set_delay(rig.latency)
        if horizon:
            self._give_model(horizon, shape["MODEL_DELAY"])
        self.band = loop.give("band", np.zeros((2, self.outputs)))
        self.seen = loop.give("seen", np.zeros((6, self.outputs)))
        self.commanded = loop.give("commanded", np.zeros((6, m)))
        self.given = loop.give("given", np.zeros(interface.inputs))
        self.called = interface.inputs + len(rig.ranges) + m + 1
        self.clear()

    def clear(self) -> None:
        """Start the statistics afresh.

        `seen` has: the most of y, -y, the error and the distance from the analog loop; the last
        time outside the band, in samples; the summed squares of the error. `commanded` has: the
        most of u and -u; the sums of the trimmed u and its square; the most of the code's
        deviation and of the model's output. `given` has the most of each input.
        """
        self.seen[:], self.commanded[:], self.given[:] = 0.0, 0.0, 0.0
        self.seen[[0, 1, 4]], self.commanded[:2] = -np.inf, -np.inf

    def run(self, steps: int, traced: bool = False) -> tuple[bool, Array]:
        """Whether the loop stayed finite, and if `traced` a row for each step that it took."""
        loop, effects, first = self.loop, self.rig.effects, self.loop.fields.sample
        if self.random:
            noise, jitter, dropping = self.streams
            deviation = 0.0 if effects.sensor_noise is None else effects.sensor_noise
            most = effects.jitter / self.rig.sample_time * TICKS
            loop.give("noise", noise.standard_normal((steps, self.outputs)) * deviation)
            loop.give("jitter", np.rint(jitter.random(steps) * most))
            loop.give("dropped", dropping.random(steps) < effects.dropped)
        trace = np.zeros((0, 0))
        if traced:
            width = self.called + self.outputs * (1 + 4 * self.glances)
            trace = loop.give("trace", np.zeros((steps, width)))
        finite = loop.run(steps)
        if traced:
            loop.forget("trace")
        return finite, trace[: loop.fields.sample - first]

    def set_delay(self, delay: float) -> None:
        h, m, fields = self.rig.sample_time, self.rig.interface.outputs, self.loop.fields
        whole, fraction = loop_delay(delay, h)
        fields.late_samples, fields.late_ticks = whole, round(fraction / h * TICKS)
        if self.events:
            return
        moments, arrival = self.moments.tolist(), fraction / h
        *looks, before, after, end = transitions.through_sample(self.system, m, h, moments, arrival)
        self.loop.give("whole", columns(end))
        observed = self._rows()[2]
        if self.glances and self.rig.plant is not None:
            # Peaks can lie at corners. Each is looked at, unless another shows the same.
            corners = [
                (0.0, np.eye(*end.shape), True),
                (arrival, before, 0 < arrival < 1 or (arrival == 1 and observed[:, :m].any())),
                (arrival, after, observed[:, :m].any()),
                (1.0, end, self.system.settings[:, 0].any()),
            ]
            moments += [moment for moment, _, needed in corners if needed]
            looks += [each for _, each, needed in corners if needed]
        rows, grouped = (
            observed @ np.reshape(looks, (len(looks), *end.shape)),
            self.glances // 4 * 4,
        )
        fours = rows[:grouped].reshape(grouped // 4, 4, self.outputs, 4, self.n + m)[:, :, :, :3]
        self.loop.give("fours", fours.transpose(0, 2, 4, 3, 1))
        self.loop.give("single", rows[grouped:].swapaxes(1, 2))
        self.loop.give("moments", moments)
        fields.singles = len(rows) - grouped

    def _rows(self) -> tuple[Array, Array, Array, Array]:
        """The equations' rate, what is sampled, what is observed in quads, and Delta's input."""
        matrix, p = self.system.equations.matrix, self.outputs
        cuts = np.cumsum([self.n, self.sampled, 3 * p])
        rate, sampled, observed, channels = np.split(matrix, cuts)
        quads = np.zeros((p, 4, matrix.shape[1]))
        quads[:, :3] = observed.reshape(3, p, -1).swapaxes(0, 1)
        return rate, sampled, quads.reshape(4 * p, -1), channels

    def _give_equations(self) -> None:
        loop, equations, h = self.loop, self.system.equations, self.rig.sample_time
        loop.fields.glances = self.glances
        loop.give("glance_ticks", np.rint(np.append(self.moments, 1.0) * TICKS))
        rows = self._rows()
        loop.give("frozen", matrix := columns(*rows))
        if len(equations.owner):
            loop.give("equations", matrix)
            loop.give("equation_owner", equations.owner)
            loop.give("equation_origin", equations.origin)
            loop.fields.fastest = transitions.fastest_mode(equations, self.n, self.rig.ranges)
            loop.fields.lowest_rung = transitions.lowest_rung(loop.fields.fastest * h, self.n)
            loop.give("ladder", np.zeros((BITS + 1, *columns(rows[0][:, : self.n]).shape)))
        elif self.events:
            loop.give("ladder", [columns(rung) for rung in transitions.ladder(self.system, h)])

    def _give_schedule(self, scenario: Scenario) -> None:
        rules, own = [], self.sampled - len(self.rig.ranges)
        for j, (each, ends) in enumerate(
            zip(scenario.parameters, self.rig.ranges.values(), strict=True)
        ):
            if isinstance(each, Follow):
                source = each.channel + self.outputs * (each.source == "reference")
                rules.append([source, each.gain, each.offset, each.absolute, *ends])
            else:
                rules.append([own + j, 1.0, 0.0, 0.0, *ends])
        self.loop.give("schedule", rules)
        for name in ("point", "held"):
            self.loop.give(name, np.clip(scenario.point(0.0), *self.rig.box))

    def _give_effects(self, longest: float) -> None:
        loop, effects, m = self.loop, self.rig.effects, self.rig.interface.outputs

        def converter(count: int, resolution: Array | None, ends: Array | None) -> Array:
            steps = np.zeros(count) if resolution is None else resolution
            return np.column_stack([steps, _or_unbounded(ends, count)])

        loop.give(
            "sensor", converter(self.outputs, effects.sensor_resolution, effects.sensor_range)
        )
        rate = np.full(m, np.inf) if effects.actuator_rate is None else effects.actuator_rate
        actuator = converter(m, effects.actuator_resolution, effects.actuator_range)
        loop.give("actuator", np.column_stack([actuator, rate]))
        size = 1 << (math.ceil(longest / self.rig.sample_time) + 2).bit_length()
        loop.fields.ring = size - 1
        loop.give("commands", np.zeros((size, m)))
        loop.give("arrivals", np.zeros(size if self.events else 0))
        loop.give("target", np.zeros(m))
        loop.give("reached", np.full(m, NEVER))
        # A stream for each effect, so that switching one on leaves the others as they were.
        self.streams = np.random.default_rng(effects.seed).spawn(3) if self.random else []

    def _give_model(self, horizon: int, delay: int) -> None:
        rig, loop = self.rig, self.loop
        (A, B1, B2, C1, D11, D12, C2, D21, D22), owner, origin = lfr_parts(rig.model)
        matrix = np.block([[A - np.eye(len(A)), B2, B1], [C2, D22, D21]])
        loop.give("model", columns(matrix, np.hstack([C1, D12, D11])))
        loop.give("model_owner", owner)
        loop.give("model_origin", origin)
        loop.give("model_state", np.zeros(len(A)))
        loop.give("model_line", np.zeros((delay, rig.interface.inputs)))
        limits = loop.give("limits", _or_unbounded(rig.limits, len(C2)))
        middle = rig.frozen(rig.box.mean(axis=0)).model
        assert isinstance(middle, StateSpace)
        still = np.zeros((len(A), len(C2)))
        windup = (
            Windup(still)
            if rig.own_windup
            else antiwindup(middle, np.any(np.isfinite(limits), axis=1))
        )
        # In a loop, modes that do not decay are held by feedback, which the model must share.
        following = still if rig.plant is None else following_gain(middle, horizon)
        loop.give("model_gains", columns(np.hstack([windup.gain, following])))
        steady = np.hstack([middle.C, middle.D]) if windup.steady is None else windup.steady
        loop.give("model_steady", columns(steady))
        loop.fields.comparing = 1


def _or_unbounded(ends: Array | None, count: int) -> AnyArray:
    return np.tile([-np.inf, np.inf], (count, 1)) if ends is None else ends
