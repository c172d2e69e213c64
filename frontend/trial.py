"""The figures that come from running the code: on the host, on an emulated chip, or on a board."""

import itertools
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zedloop.analysis import Stability, values
from zedloop.building import Built
from zedloop.codegen.interface import Source
from zedloop.cosim.rig import Rig
from zedloop.cosim.run import Outcome
from zedloop.cosim.scenario import Scenario
from zedloop.cosim.simulate import simulate
from zedloop.design.scenarios import read_scenarios
from zedloop.engine.analysis.margins import exact_delay_margin
from zedloop.engine.models.scheduled.box import named
from zedloop.engine.models.state_space import Array
from zedloop.targets.runners.host import HostRunner
from zedloop.verify.measured_margin import simulated_delay_margin

# A longer scenario runs on the host, and the emulated chip is given only its first samples.
MOST_EMULATED, REPLAYED = 100_000, 5000
# The corners of a parameter box are reported one by one up to this many.
MOST_CORNERS = 8


@dataclass(frozen=True)
class Port:
    name: str
    baud: int = 115200


@dataclass(frozen=True, eq=False)
class Trial:
    outcomes: list[Outcome]
    simulated: float | None
    target: dict[str, Any]
    difference: str = ""  # where the chip's bits first differ from the host's
    scheduling: dict[str, Any] | None = None
    own_code: bool = False  # the code is the user's, not the generator's
    warnings: list[str] = field(default_factory=list)


def run_trial(
    built: Built,
    stability: Stability,
    source: Source | None = None,
    port: Port | None = None,
    traced: float = 0,
    host: HostRunner | None = None,
) -> Trial:
    """Run the generated code, or `source` in its place, keeping `traced` samples of each run."""
    own = source is not None and source.files != built.generated.source.files
    source = source or built.generated.source
    rig = replace(built.rig, own_windup=True) if own else built.rig
    host, scenarios = host or HostRunner(source), read_scenarios(built.problem, rig)
    target: dict[str, Any] = {}
    warnings: list[str] = []
    difference = ""
    if built.chip.is_host and port is None:
        outcomes = [simulate(rig, host, scenario, traced) for scenario in scenarios]
    else:
        chip = _OnChip(built, rig, source, host)
        outcomes = chip.run(scenarios, port, traced)
        target, difference, warnings = chip.figures, chip.difference, chip.warnings
    simulated = None
    if stability.delay is not None:
        point = values(stability.point)
        simulated = simulated_delay_margin(rig, host, stability.delay.common, point, not own)
        if simulated is None:
            warnings.append(
                "The delay margin was not simulated: it would take too long to show, or there is "
                "no operating point inside its limits."
            )
    scheduling = _scheduling(rig, host, stability, not own) if rig.ranges else None
    return Trial(outcomes, simulated, target, difference, scheduling, own, warnings)


def _scheduling(rig: Rig, host: HostRunner, stability: Stability, trusted: bool) -> dict[str, Any]:
    from zedloop.verify.scheduling import moving_runs, worst_switching

    frozen = []
    few = rig.plant is not None and 2 ** len(rig.ranges) <= MOST_CORNERS
    for point in map(np.array, itertools.product(*rig.ranges.values()) if few else ()):
        exact = exact_delay_margin(*rig.frozen(point).loop()).common
        simulated = simulated_delay_margin(rig, host, exact, point, trusted)
        frozen.append({"at": named(rig.ranges, point), "exact": exact, "simulated": simulated})
    found = worst_switching(rig) if stability.stable is not False else None
    runs = moving_runs(rig, host, found)
    return {
        "frozen": frozen,
        "grows": found is not None or any(run.grows for run in runs),
        "switching": found
        and {
            "growth": found.growth,
            "schedule": [{"at": at, "duration": n * rig.sample_time} for at, n in found.schedule],
        },
        "runs": [
            {"name": r.name, "period": r.period, "growth": r.growth, "grows": r.grows} for r in runs
        ],
    }


class _OnChip:
    """Runs the scenarios on the chip's machine code, and holds each output against the host's."""

    def __init__(self, built: Built, rig: Rig, source: Source, host: HostRunner) -> None:
        self.built, self.rig, self.source, self.host = built, rig, source, host
        self.figures: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.difference = ""

    def run(self, scenarios: list[Scenario], port: Port | None, traced: float) -> list[Outcome]:
        from zedloop.targets import measure
        from zedloop.targets.runners.board import Board
        from zedloop.targets.toolchain.firmware import build_firmware

        chip, code = self.built.chip, self.built.problem.spec.code
        firmware = (
            None if chip.is_host else build_firmware(self.source, chip, code.compiler, code.flags)
        )
        obstacle = measure.cannot_run(firmware) if firmware else None
        outcomes = []
        with ExitStack() as stack:
            board = port and stack.enter_context(Board(self.source, port.name, port.baud))
            emulated = None
            if firmware is not None and not obstacle and board is None:
                emulated = stack.enter_context(measure.emulate(firmware))
            for scenario in scenarios:
                short = scenario.duration / self.rig.sample_time <= MOST_EMULATED
                runner = board or (emulated if short else None)
                kept = max(traced, MOST_EMULATED)
                outcomes.append(simulate(self.rig, runner or self.host, scenario, kept))
                if runner is not None:
                    self._hold_against_host(outcomes[-1])
            looped = emulated and emulated.cost
        if firmware is None:
            return outcomes
        self.figures |= {
            "flash": firmware.flash,
            "ram": firmware.ram,
            "compiler": firmware.compiler,
        }
        if firmware.uncounted:
            self.figures["flash"] = None
            self.warnings.append(
                f"The code takes {firmware.flash} bytes of flash, and the routines "
                f"{', '.join(firmware.uncounted)} more."
            )
        cost = None
        if obstacle:
            self.warnings.append(f"The code was compiled and sized, but not run: {obstacle}.")
        else:
            rows = [self._rows(outcome) for outcome in outcomes]
            measured = measure.measure(
                firmware, *(np.vstack([r[i][:REPLAYED] for r in rows]) for i in (0, 1))
            )
            if (row := measure.first_difference(measured, self.host)) is not None:
                self.difference = self.difference or f"on the input {measured.inputs[row].tolist()}"
            self.figures["bit_exact"], cost = not self.difference, measured.cost
            for name in ("instructions", "stack", "cycles"):
                seen = [getattr(each, name) for each in (cost, looped) if each]
                self.figures[name] = None if None in seen else max(seen)
        self.warnings += filter(None, [measure.software_float_warning(firmware, cost)])
        return outcomes

    def _rows(self, outcome: Outcome) -> tuple[Array, Array, Array]:
        """The inputs, parameters and outputs of each step that the controller took."""
        traces = outcome.traces
        assert traces is not None
        taken = ~np.isnan(traces.statuses)
        parameters = traces.parameters[taken, : self.source.interface.parameters]
        return traces.inputs[taken], parameters, traces.commands[taken]

    def _hold_against_host(self, outcome: Outcome) -> None:
        inputs, parameters, outputs = self._rows(outcome)
        self.host.restart()
        own = self.host.run(inputs, parameters)[0]
        same = (own.view(np.int64) == outputs.view(np.int64)) | (np.isnan(own) & np.isnan(outputs))
        if not same.all() and not self.difference:
            self.difference = f"at step {np.argmin(same.all(axis=1))} of {outcome.name!r}"
        self.figures["bit_exact"] = not self.difference
