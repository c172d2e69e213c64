"""Judging the C that is in a folder, in place of the generated code."""

from dataclasses import replace
from pathlib import Path

from zedloop import pipeline
from zedloop.analysis import Analysis, analyse
from zedloop.building import Built, saturation
from zedloop.codegen.interface import Source
from zedloop.design import entries
from zedloop.design.loop import Problem
from zedloop.engine.errors import DesignError, ToolError
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.progress import Progress
from zedloop.formats.c_sources import read_source
from zedloop.reports.report import Evidence, Report
from zedloop.targets.runners.isolated import WatchedRunner, rejected
from zedloop.targets.runners.isolation import Child, CodeFailure, Pulse
from zedloop.targets.toolchain.build import CompileError
from zedloop.trial import Port, Trial, run_trial
from zedloop.verify import verdict as judge
from zedloop.verify.own_code import probe
from zedloop.verify.verdict import Finding

# The generator's refusals of an accuracy that it cannot reach, which other code may.
_REFUSALS = ("code.tolerance", "code.arithmetic")


def prepare(problem: Problem, progress: Progress) -> tuple[Built, dict[str, object] | None]:
    """As pipeline.prepare; but if the generator refuses, its files are left empty."""
    try:
        return pipeline.prepare(problem, progress)
    except DesignError as error:
        fixed = problem.spec.code.arithmetic in ("q15", "q31")
        if error.key not in _REFUSALS or (fixed and isinstance(problem.controller, LFR)):
            raise
    code = problem.spec.code
    easy = code.model_copy(update={"arithmetic": "float64", "tolerance": 1.0})
    built, choice = pipeline.prepare(
        replace(problem, spec=problem.spec.model_copy(update={"code": easy})), progress
    )
    options = replace(built.options, arithmetic=code.arithmetic, tolerance=code.tolerance)
    interface, limits = replace(built.rig.interface, arithmetic=code.arithmetic), problem.limits
    details: dict[str, object] = {}
    if fixed:
        top = interface.full_scale
        given = entries.per_channel(code.input_range, interface.inputs) / top
        taken = entries.per_channel(code.output_range, interface.outputs) / top
        interface = replace(
            interface, input_scales=tuple(given.tolist()), output_scales=tuple(taken.tolist())
        )
        limits = saturation(problem, interface)
        details = {"tolerance": options.allowed_error}
        details["arithmetic_bound"] = 0 * taken  # no proof covers code that is not ours
    generated = replace(built.generated, source=Source(interface, {}), details=details)
    rig = replace(built.rig, interface=interface, limits=limits)
    return replace(built, problem=problem, generated=generated, options=options, rig=rig), choice


def check(built: Built, folder: Path, port: Port | None, traced: float) -> Evidence:
    source = read_source(folder, built.rig.interface)
    if source.files == built.generated.source.files:
        return pipeline.judged(built, port=port, traced=traced)
    # The yardstick is the design, not what the generator's rounding would have made of it.
    built = replace(built, rig=replace(built.rig, model=built.discretized.model))
    analysis = analyse(built)

    def serve(pulse: Pulse) -> tuple[Trial, list[Finding]]:
        return _run(built, analysis, source, WatchedRunner(source, pulse), port, traced)

    shown = replace(built, generated=replace(built.generated, source=source, warnings=()))
    try:
        with Child(source.interface.name, serve) as child:
            ran, checks = child.call()
    except CodeFailure as failure:
        unmeasured = [
            Finding(name, limit, None, False) for name, limit in judge.required(built.problem)
        ]
        broken = Finding("runs", None, None, False, f"{failure.cause}.")
        return Evidence(shown, analysis, None, unmeasured, [broken])
    if child.printed:
        ran.warnings.append(f"The code prints as it runs. Its last line was {child.printed!r}.")
    if built.problem.plant is not None:
        ran.warnings.append(
            "The exact delay margin and the gain and phase margins are the design's. They hold "
            "for this code only as far as code_error is small."
        )
    requirements = judge.requirements(built, analysis.stability, ran)
    return Evidence(shown, analysis, ran, requirements, checks)


def _run(
    built: Built,
    analysis: Analysis,
    source: Source,
    runner: WatchedRunner,
    port: Port | None,
    traced: float,
) -> tuple[Trial, list[Finding]]:
    stability = analysis.stability
    probed = probe(built, runner)
    try:
        ran = run_trial(built, stability, source, port, traced, runner)
    except CompileError as error:
        raise rejected(error, f"Correct the code for {built.chip.name}.") from None
    except ToolError as error:
        on_chip = error.cause.startswith(f"on {built.chip.name}, ")
        if on_chip and "could not be run" not in error.cause:  # the code's fault, not the tool's
            raise CodeFailure(f"O{error.cause[1:]}") from None
        raise
    wider = replace(ran, outcomes=[*ran.outcomes, *probed.outcomes])
    return ran, [*judge.checks(built, stability, wider), *probed.checks]


def label(report: Report, folder: Path) -> None:
    """Say where the code came from, and withdraw the figures that are only the generator's."""
    data, ran = report._data, report._evidence.trial
    data["code"]["source"] = str(folder)
    if ran is None or ran.own_code:
        data["code"] |= {"realization": f"as found in {folder}"}
        data["code"] |= dict.fromkeys(("operations", "rounding_error"))
        data["fixed_point"] = data["fixed_point"] and {
            "tolerance": data["fixed_point"]["tolerance"]
        }
