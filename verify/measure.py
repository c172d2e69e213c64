"""Compiling the code and running it: on the host, on a chip, or isolated if it is the user's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from zedloop.cosim.duration import with_durations
from zedloop.cosim.metrics import Outcome
from zedloop.cosim.scenario import Scenario
from zedloop.cosim.simulate import intersample_points, simulate
from zedloop.engine.loop import Loop
from zedloop.engine.text import duration_text
from zedloop.targets.chips.chip import Chip
from zedloop.targets.runners.child_process import Child, CodeFailure, Pulse
from zedloop.targets.runners.emulators.emulator import ChipFault
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.isolated import WatchedRunner, rejected
from zedloop.targets.toolchain.cache import CompileError
from zedloop.verify.back_to_back import back_to_back
from zedloop.verify.measured_margin import simulated_delay_margin
from zedloop.verify.on_chip import run_on_chip
from zedloop.verify.own_code import probe
from zedloop.verify.problem import Scope
from zedloop.verify.result import ChipMetrics, Measurements, Result, Scheduling
from zedloop.verify.scheduling import measure_scheduling, worst_switching

# The traces of one design hold at most this many numbers, or 100 MB. A longer run is traced from
# its start.
MOST_TRACED = 12_500_000


def measure_code(result: Result, scope: Scope, host: HostRunner | None = None) -> Result:
    """The result with `measured` filled in, or with `crash` if the user's code did not survive.

    `host` is the generated code, if that has been compiled already.
    """
    if not scope.detailed and result.stability.stable is False:
        return result
    # This comes first, so that `generate` refuses the same scenarios as `check`.
    scenarios = with_durations(result.problem.scenarios, result.implemented)
    if not scope.runs:
        return result
    if not result.code.is_generated:
        return _isolated(result, scenarios, scope)
    host = host or HostRunner(result.code.source)
    if scope.detailed:
        return replace(result, measured=_in_detail(result, scenarios, scope, host))
    return replace(result, measured=_quickly(result, scenarios, host))


def _isolated(result: Result, scenarios: Sequence[Scenario], scope: Scope) -> Result:
    """The user's code may crash or hang, so it is run in a process of its own."""
    source = result.code.source

    def serve(pulse: Pulse) -> Measurements:
        runner = WatchedRunner(source, pulse)
        probes = probe(result, runner)
        with _blaming_the_code(result.problem.target.chip):
            return replace(_in_detail(result, scenarios, scope, runner), probes=probes)

    try:
        with Child(source.interface.name, serve) as child:
            measured: Measurements = child.call()
    except CodeFailure as failure:
        return replace(result, crash=failure.cause)
    if child.printed:
        prints = f"The code prints as it runs. Its last line was {child.printed!r}."
        measured = replace(measured, warnings=(*measured.warnings, prints))
    return replace(result, measured=measured)


@contextmanager
def _blaming_the_code(chip: Chip) -> Iterator[None]:
    """When the user's code does not compile for the chip, or faults on it, no tool has failed."""
    try:
        yield
    except CompileError as error:
        raise rejected(error, f"Correct the code for {chip.name}.") from None
    except ChipFault as fault:
        raise CodeFailure(fault.cause[0].upper() + fault.cause[1:]) from None


def _quickly(result: Result, scenarios: Sequence[Scenario], host: HostRunner) -> Measurements:
    loop, scheduling = result.implemented, None
    outcomes = [simulate(loop, host, scenario) for scenario in scenarios]
    if loop.ranges and result.problem.requirements.switching:
        scheduling = Scheduling(worst_switching(loop))
    return Measurements(outcomes, scheduling=scheduling)


def _in_detail(
    result: Result, scenarios: Sequence[Scenario], scope: Scope, host: HostRunner
) -> Measurements:
    loop, code, found = result.implemented, result.code, result.stability
    traced = _traced_samples(loop, scenarios) if scope.traced else 0
    if result.problem.target.chip.is_host and scope.port is None:
        runs = [back_to_back(loop, code, host, scenario, traced) for scenario in scenarios]
        chip = ChipMetrics()
    else:
        runs, chip = run_on_chip(result, scenarios, host, scope.port, traced)
    outcomes, warnings, delay_margin = [outcome for outcome, _ in runs], [*chip.warnings], None
    if found.delay is not None:
        point = loop.inside(found.point)
        delay_margin = simulated_delay_margin(
            loop, host, found.delay.common, point, trusted=code.is_generated
        )
        if delay_margin is None:
            warnings.append(
                "The delay margin was not simulated: it would take too long to show, or there is "
                "no operating point inside its limits."
            )
    if scope.traced:
        warnings += filter(None, (_untraced(outcome, loop.sample_time) for outcome in outcomes))
    scheduling = measure_scheduling(result, host) if loop.ranges else None
    deviations = [deviation for _, deviation in runs]
    return Measurements(outcomes, deviations, delay_margin, scheduling, chip, None, tuple(warnings))


def _traced_samples(loop: Loop, scenarios: Sequence[Scenario]) -> int:
    outputs = loop.sensors.measurements
    sampled = len(loop.diagram.inputs) + loop.commands + len(loop.ranges) + outputs
    widths = (sampled + 4 * outputs * intersample_points(loop, each) for each in scenarios)
    return MOST_TRACED // sum(widths)


def _untraced(outcome: Outcome, sample_time: float) -> str:
    """The warning for traces that end before their run does, or nothing."""
    seconds = (len(outcome.traces.sample_times) if outcome.traces else 0) * sample_time
    if outcome.diverged or seconds >= outcome.duration * (1 - 1e-6):
        return ""
    return (
        f"Only the first {duration_text(seconds)} of {outcome.name!r} are traced. Its metrics "
        f"cover all {duration_text(outcome.duration)}."
    )
