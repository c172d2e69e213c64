"""The delay margin, found by running the compiled code and watching oscillations grow or die.

The design only says where to look and for how long. Every verdict of stable or unstable comes
from the code's own outputs, so code that differs from the design gives a different margin.
"""

import math
from dataclasses import dataclass

import numpy as np

from zedloop.cosim.native.stepper import Stepper
from zedloop.cosim.rig import Rig
from zedloop.cosim.run import CHUNK
from zedloop.cosim.scenario import Scenario, step
from zedloop.engine.analysis.response import settling_samples, steady_gain
from zedloop.engine.analysis.sampled_loop import SampledLoop
from zedloop.engine.models.state_space import Array
from zedloop.targets.runners.runner import Runner

# The expected boundary is tested this far, relatively, to either side.
BRACKET = 0.004
# Delays tried below the expected boundary, since stability can be lost and then return.
SCAN, COSTLY_SCAN = 12, 3
# The first stretch of a run lasts this many cycles. The stretches double until the last, and a
# run may end sooner once it has taken so many samples and goes the expected way.
CYCLES, DOUBLINGS, CHEAP_SAMPLES = 6, 6, 100_000
# Multiply-adds that one stretch may take: beyond, the margin is not simulated.
MOST_WORK = 5e8
# The kick aims at this share of the room that limits and ranges leave. Where there are none it
# stays small, in case hand-written code has limits of its own.
SHARE_OF_ROOM, FREE_ROOM = 0.15, 1e-3
# Once an oscillation's energy is down to this share, what is left is rounding; the second holds
# for fixed point, and for floats that work away from zero.
GONE, GONE_IN_NOISE, PLATEAU = 1e-11, 1e-3, 0.05


@dataclass(frozen=True)
class _Probe:
    stable: bool
    growth: float  # of the energy's logarithm, per sample; NaN if it was not measured
    clear: bool = True  # the energy changed enough to be sure


def simulated_delay_margin(
    rig: Rig, runner: Runner, expected: float, point: Array | None = None, trusted: bool = True
) -> float | None:
    """Seconds of delay common to all plant inputs; None if it cannot be simulated.

    That is when the runs would take too long, or no operating point lies inside the limits.

    The search starts from the `expected` margin. For code that is not `trusted` to follow the
    design, no run ends early because it goes as expected.
    """
    point = np.zeros(0) if point is None else point
    rig = rig.frozen(point).bare()
    bench = _Bench(rig, runner, point, expected, trusted)
    if not bench.usable:
        return None
    if not bench.probe(0.0, expected > 0).stable:
        return 0.0
    finite = 0 < expected < math.inf
    if finite:
        scan = SCAN if bench.cheap else COSTLY_SCAN
        delays = [*np.linspace(0, expected, scan + 1)[1:-1], expected * (1 - BRACKET)]
        delays += [
            expected * (1 + BRACKET),
            *np.geomspace(1.02 * expected, bench.longest, 3 * SCAN),
        ]
    else:
        delays = list(np.geomspace(1e-3 * rig.sample_time, bench.longest, 2 * SCAN))
    stable, before = 0.0, _Probe(True, math.nan)
    for delay in map(float, delays):
        probe = bench.probe(delay, delay < expected)
        if not probe.stable:
            break
        if finite and stable < expected < delay:
            # The unstable window may be narrower than the bracket, as with feedthrough.
            nearer = (expected * (1 + BRACKET / share) for share in (4, 32))
            if inside := next((d for d in nearer if not bench.probe(d, False).stable), None):
                delay, probe = inside, _Probe(False, math.nan)
                break
            if trusted and not probe.clear:  # as when the loop gain only just exceeds 1
                return None
        stable, before = delay, probe
    else:
        return math.inf
    while delay - stable > 2.01 * BRACKET * delay and delay > 2e-3 * rig.sample_time:
        middle = (stable + delay) / 2
        if (found := bench.probe(middle, None)).stable:
            stable, before = middle, found
        else:
            delay, probe = middle, found
    if before.growth < 0 < probe.growth:
        return stable + (delay - stable) * before.growth / (before.growth - probe.growth)
    return (stable + delay) / 2 if stable else 0.0


class _Bench:
    """Kicks the loop, around an operating point inside its limits, and watches the command."""

    def __init__(
        self, rig: Rig, runner: Runner, point: Array, expected: float, trusted: bool
    ) -> None:
        self.rig, self.runner, self.trusted = rig, runner, trusted
        h, interface = rig.sample_time, rig.interface
        self.scenario = Scenario("", 0.0, parameters=tuple(map(step, point)))
        loop = SampledLoop(*rig.loop())
        self.settling = settling_samples(rig)
        omega = loop.crossovers(loop.fractions).omega
        self.stretch = CYCLES * 2 * np.pi / (omega.min() * h) if omega.size else self.settling
        self.pulse = max(int(0.5 / (omega.max() * h)), 1) if omega.size else 1
        finite = 0 < expected < math.inf
        self.longest = 4 * expected if finite else min(self.settling, CHEAP_SAMPLES) * h
        size = (loop.plant.states + loop.controller.states + 6) ** 2
        longest_stretch = self._first(expected if finite else 0.0)
        self.usable = longest_stretch * size <= MOST_WORK
        self.cheap = max(longest_stretch, self.settling) < CHEAP_SAMPLES
        self.most = MOST_WORK / size

        top = interface.full_scale
        self.input_room = np.multiply(interface.input_scales or np.inf, top)
        span = np.multiply(interface.output_scales or np.inf, top) * np.ones(interface.outputs)
        low, high = (-span, span) if rig.limits is None else np.clip(rig.limits.T, -span, span)
        width = np.where(np.isfinite(high - low), high - low, 2.0)
        self.rest = np.clip(0.0, low + width / 4, high - width / 4)
        self.rest = np.where((low < 0) & (high > 0) & (not interface.input_scales), 0.0, self.rest)
        self.idle = np.clip(0.0, low, high)
        self.load = self.rest
        if self.usable and self.load.any():
            # Coupled outputs may not all go where they were sent.
            settled = self._settled(0.0)
            settled.clear()
            reached = settled.commanded[0] if _advance(settled, 1) else self.rest
            steady = _advance(settled, self._first(0.0)) and np.allclose(
                settled.commanded[0], -settled.commanded[1], rtol=0, atol=0.02 * width.min()
            )
            self.rest = np.array(reached) if steady else self.rest
        self.room = np.minimum(high - self.rest, self.rest - low)
        self.usable &= bool(np.all(self.room > 0.02 * width) or not self.load.any())
        noisy = bool(interface.input_scales) or bool(self.rest.any())
        self.gone = GONE_IN_NOISE if noisy else GONE
        self.aim = SHARE_OF_ROOM * self.room if noisy else FREE_ROOM * np.minimum(self.room, 1.0)
        self.aim = np.minimum(self.aim, SHARE_OF_ROOM * width)
        # Unlike sizes, so that no mode of a symmetric plant is left out.
        self.kick = self.aim * np.cos(1.1 * np.arange(interface.outputs))
        if self.usable:
            self._calibrate()

    def _first(self, delay: float) -> int:
        return math.ceil(
            max(self.stretch, 8 * (self.rig.latency + delay) / self.rig.sample_time, 64)
        )

    def _calibrate(self) -> None:
        for _ in range(8):
            stepper = self._kicked(0.0)
            if not _advance(stepper, self._first(0.0)):
                return
            swing = self._swing(stepper) / self.aim
            if not self.rest.any():
                swing = np.append(swing, stepper.given / (SHARE_OF_ROOM * self.input_room))
            if 0.7 < swing.max() < 1.4:
                return
            self.kick = self.kick / np.clip(swing.max(), 1e-2, 1e6)

    def _swing(self, stepper: Stepper) -> Array:
        highest, lowest = stepper.commanded[0], -stepper.commanded[1]
        return np.asarray(np.maximum(highest - self.rest, self.rest - lowest))

    def _settled(self, delay: float) -> Stepper:
        """At the operating point, with room in the ring for this much more delay."""
        rig, m = self.rig, self.rig.interface.outputs
        stepper = Stepper(rig, self.runner, self.scenario, 0, reach=rig.latency + delay)
        if self.load.any() and (gains := steady_gain(rig)) is not None:
            # A load, and the reference that makes the controller carry it with the plant at zero.
            p = stepper.outputs
            y, u = gains
            both = np.vstack([y, u])
            for share in np.append(np.linspace(0, 1, 33), np.ones(32)):
                load = self.idle + share * (self.load - self.idle)
                wanted = np.append(np.zeros(p), load) + both[:, p : p + m] @ load
                stepper.trim[:] = np.append(-load, np.linalg.lstsq(both[:, :p], wanted, 1e-9)[0])
                _advance(stepper, self.settling // 32 + 1)
        return stepper

    def _kicked(self, delay: float) -> Stepper:
        stepper, m = self._settled(delay), self.rig.interface.outputs
        stepper.set_delay(self.rig.latency + delay)
        stepper.trim[:m] += self.kick
        stepper.clear()
        _advance(stepper, self.pulse)
        stepper.trim[:m] -= self.kick
        return stepper

    def probe(self, delay: float, expect_stable: bool | None) -> _Probe:
        stepper, length = self._kicked(delay), self._first(delay)
        energies: list[float] = []
        growths = [math.nan]
        for doubling in range(-1, DOUBLINGS + 1):
            former, length = length, self._first(delay) << max(doubling, 0)
            stepper.clear()
            if not _advance(stepper, length) or stepper.loop.fields.faults:
                return _Probe(False, math.nan)
            mean, square = stepper.commanded[2:4] / length
            energies.append(float(np.sum(np.maximum(square - mean**2, 0.0) / self.aim**2)))
            if doubling >= 0 and min(energies[-2:]) > 0:
                growths.append(2 * math.log(energies[-1] / energies[-2]) / (length + former))
            pinned = np.any(self._swing(stepper) >= 0.999 * self.room)
            if energies[-1] > 1e6 * energies[0] + 1e-30 or (pinned and doubling > 0):
                return _Probe(False, growths[-1])
            if energies[-1] <= self.gone * energies[0]:
                return _Probe(True, growths[-1])
            grows = [growth > 0 for growth in growths[-2:]]
            as_expected = self.trusted and doubling > 1 and grows == [expect_stable is False] * 2
            costly = length > CHEAP_SAMPLES and expect_stable is not None
            if (as_expected and costly) or (length > self.most and doubling > 1):
                break
        # A limit cycle of the rounding neither grows nor dies, far below the kick.
        level = self.gone == GONE_IN_NOISE and energies[-1] < min(
            PLATEAU * energies[0], 2 * energies[-2]
        )
        if level:
            return _Probe(True, math.nan)
        return _Probe(growths[-1] < 0, growths[-1], abs(growths[-1]) * length > 1)


def _advance(stepper: Stepper, steps: int) -> bool:
    chunk = 16 * CHUNK
    return all(stepper.run(min(chunk, steps - at))[0] for at in range(0, steps, chunk))
