"""The stepping loop's rate against python-control's on the same loops, and its memory."""

import tracemalloc
from dataclasses import replace

import control
import numpy as np
from timing import EXAMPLES, Results, best_time

import zedloop
from zedloop.formats.python_control import to_control
from zedloop.reports.report import result_of
from zedloop.targets.runners.host import HostRunner
from zedloop.verify.back_to_back import back_to_back

STEPS = 1_000_000
# python-control's cost is the same for each step, so it is timed on these and scaled.
LINEAR_PART, SCHEDULED_PART = 100_000, 2000
# The loop of the hybrid delay margin paper.
PLANT = control.ss([[-10, -5], [4, 0]], [[0.5], [0]], [[0, 0.5]], 0)
CONTROLLER = control.ss([[-0.001, 7.854], [0, -62.83]], [[0], [8]], [[70, 235.6]], 0)


def prepared(design, index=0):
    """A function that runs a scenario for so many steps, just as `check` does; and the loop."""
    result = result_of(zedloop.generate(design))
    loop, runner = result.implemented, HostRunner(result.code.source)

    def run(steps, traced=0):
        scenario = replace(result.problem.scenarios[index], duration=steps * loop.sample_time)
        return back_to_back(loop, result.code, runner, scenario, traced)[0]

    return run, loop


def agree(ours, theirs):
    if np.abs(ours.traces.measured[:, 0] - theirs).max() > 1e-3:
        raise SystemExit("The two simulations are not of the same loop.")


def linear(results):
    h = 0.02
    run, _ = prepared(zedloop.Design(controller=CONTROLLER, plant=PLANT, sample_time=h))
    loop = control.feedback(control.c2d(PLANT, h) * control.c2d(CONTROLLER, h, "tustin"))

    def theirs(steps=LINEAR_PART):
        return control.forced_response(loop, h * np.arange(steps), np.ones(steps)).outputs

    agree(run(500, 500), theirs(500))
    ratio = best_time(theirs, 3) / LINEAR_PART / (best_time(lambda: run(STEPS)) / STEPS)
    results.add("A million steps: rate over control.forced_response's", ratio, at_least=100)
    peaks = []
    for steps in (STEPS, 10 * STEPS):
        tracemalloc.start()
        run(steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    results.add("Peak memory at ten times the steps, as a ratio", peaks[1] / peaks[0], at_most=1.1)


def scheduled(results):
    run, ours = prepared(zedloop.load(EXAMPLES / "throttle.toml"), 1)
    h, lfr = ours.sample_time, ours.diagram.model
    A, B1, B2, C1, D11, D12, C2, D21, D22 = lfr.matrices

    def channels(x, given):
        delta = (given[1] - lfr.origin)[lfr.owner]
        return delta * np.linalg.solve(np.eye(lfr.size) - D11 * delta, C1 @ x + D12 @ given[:1])

    controller = control.nlsys(
        lambda t, x, given, _: A @ x + B1 @ channels(x, given) + B2 @ given[:1],
        lambda t, x, given, _: C2 @ x + D21 @ channels(x, given) + D22 @ given[:1],
        inputs=["e", "r"],
        outputs="u",
        states=lfr.states,
        dt=h,
    )
    plant = control.c2d(to_control(ours.plant.model), h)
    parts = [
        controller,
        control.ss(plant, inputs="u", outputs="y"),
        control.summing_junction(["r", "-y"], "e", dt=h),
    ]
    loop = control.interconnect(parts, inputs="r", outputs="y")
    times = h * np.arange(SCHEDULED_PART)

    def theirs():
        return control.input_output_response(loop, times, 0.5 - 0.5 * np.cos(2.5 * times)).outputs

    agree(run(SCHEDULED_PART, SCHEDULED_PART), theirs())
    ratio = best_time(theirs, 3) / SCHEDULED_PART / (best_time(lambda: run(STEPS), 3) / STEPS)
    results.add(
        "Throttle, p moving: rate over control.input_output_response's", ratio, at_least=200
    )


if __name__ == "__main__":
    results = Results()
    linear(results)
    scheduled(results)
    results.finish()
