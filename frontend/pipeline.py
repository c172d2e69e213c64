"""design -> discretise -> realise and emit -> compile -> co-simulate -> verdict."""

from typing import Any

from zedloop.analysis import analyse
from zedloop.building import Built, build
from zedloop.codegen.interface import Source
from zedloop.cosim.rig import Model
from zedloop.design.loop import Problem
from zedloop.design.scenarios import read_scenarios
from zedloop.discretizing import chosen_method, discretize
from zedloop.engine.progress import Progress, quiet
from zedloop.reports.report import Evidence, Report
from zedloop.trial import Port, run_trial
from zedloop.verify import verdict as judge


def prepare(problem: Problem, progress: Progress = quiet) -> tuple[Built, dict[str, Any] | None]:
    """The controller and its C; and, for the method `auto`, how it was chosen."""
    method, options = chosen_method(problem)
    if method == "auto" and not problem.is_discrete:
        from zedloop.choosing import choose

        return choose(problem, options.get("order"), progress)
    return build(problem, discretize(problem, method, options, progress)), None


def discrete_model(problem: Problem) -> Model:
    """The discrete controller alone, which needs no code unless `auto` must choose by it."""
    method, options = chosen_method(problem)
    found = (
        prepare(problem)[0].discretized
        if method == "auto"
        else discretize(problem, method, options)
    )
    return found.model


def generate(problem: Problem, progress: Progress = quiet) -> Report:
    """All that needs no compiler. Nothing is judged, except that an unstable loop always fails."""
    built, choice = prepare(problem, progress)
    analysis = analyse(built)
    read_scenarios(problem, built.rig)  # so that both verbs refuse the same designs
    checks = [] if problem.plant is None else [judge.stability_check(analysis.stability)]
    return Report(Evidence(built, analysis, checks=checks, choice=choice))


def judged(
    built: Built, source: Source | None = None, port: Port | None = None, traced: float = 0
) -> Evidence:
    """Analyse, run and judge the generated code, or `source` in its place."""
    analysis = analyse(built)
    trial = run_trial(built, analysis.stability, source, port, traced)
    requirements = judge.requirements(built, analysis.stability, trial)
    return Evidence(
        built, analysis, trial, requirements, judge.checks(built, analysis.stability, trial)
    )
