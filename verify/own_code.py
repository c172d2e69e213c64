"""Further trials for code that zedloop did not write, of what a design's scenarios can miss.

Its anti-windup is its own, so it is compared with the design only until an output saturates,
which in a scenario may be at once. A scenario may also leave an input or a parameter untried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from zedloop.building import Built
from zedloop.cosim.rig import Rig
from zedloop.cosim.run import Outcome
from zedloop.cosim.scenario import Scenario, step
from zedloop.cosim.simulate import simulate
from zedloop.design.scenarios import read_scenarios
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.models.scheduled.box import ends, grid
from zedloop.engine.models.state_space import Array
from zedloop.targets.runners.host import HostRunner
from zedloop.verify.verdict import Finding

MOST_SAMPLES, MOST_POINTS = 20_000, 9
# A step is shrunk until the commands take this share of the room inside their limits.
SHARE_OF_ROOM = 0.5
# Times the usual input, to reach any limit; and the samples for which each level is held.
LEVELS, HOLD = (1.0, 30.0, 1e3, 1e6), 200
# A limit that float32 cannot hold may be rounded outwards by this share.
ROUNDING = 2.0**-23


@dataclass(frozen=True, eq=False)
class Probed:
    outcomes: list[Outcome]  # of small steps, for their distance from the design
    checks: list[Finding]


def probe(built: Built, runner: HostRunner) -> Probed:
    rig = replace(built.rig.bare(), own_windup=True)
    points = grid(*ends(rig.ranges), MOST_POINTS) if rig.ranges else np.zeros((1, 0))
    signals = [s for each in read_scenarios(built.problem, rig) for s in each.reference]
    usual = max((float(np.abs(s.values).max(initial=0.0)) for s in signals), default=0.0) or 1.0
    if scales := rig.interface.input_scales:
        usual = min(usual, min(scales) * rig.interface.full_scale / 4)
    outcomes = [found for point in points for found in _small_steps(rig, runner, point, usual)]
    return Probed(outcomes, list(_open_loop_checks(built, runner, points, usual)))


def _small_steps(rig: Rig, runner: HostRunner, point: Array, usual: float) -> Iterator[Outcome]:
    """Up and down on each reference alone and, in a loop, as a load on each command alone."""
    duration = min(settling_samples(rig.frozen(point)), MOST_SAMPLES) * rig.sample_time
    references = rig.wiring.reference.shape[1]
    loads = 0 if rig.plant is None else rig.interface.outputs
    edges = np.abs(np.inf if rig.limits is None else rig.limits).ravel()
    room = SHARE_OF_ROOM * edges[edges > 0].min(initial=np.inf)

    def run(sizes: Array) -> Outcome:
        steps = tuple(map(step, sizes.tolist()))
        held = tuple(map(step, point.tolist()))
        name = f"a trial step of {', '.join(f'{size + 0.0:.3g}' for size in sizes[tried])}"
        scenario = Scenario(name, duration, steps[:references], steps[references:], (), held)
        return simulate(rig, runner, scenario)

    # A load is for the regulator that has no reference; in fixed point it could overrun an input.
    tried = np.append(rig.wiring.reference.any(axis=0), np.zeros(loads, dtype=bool))
    tried[references:] = not tried.any()
    for direction in np.eye(references + loads)[tried]:
        for sizes in (usual * direction, -usual * direction):
            outcome = run(sizes)
            for _ in range(12):
                if not room < outcome.peak_effort < np.inf:
                    break
                sizes = sizes / 4
                outcome = run(sizes)
            yield outcome


def _open_loop_checks(
    built: Built, runner: HostRunner, points: Array, usual: float
) -> Iterator[Finding]:
    interface, rng = built.rig.interface, np.random.default_rng(0)
    signs = np.vstack([np.eye(interface.inputs), -np.eye(interface.inputs)])
    rows = usual * np.vstack([np.repeat(level * signs, HOLD, axis=0) for level in LEVELS])
    rows *= rng.uniform(0.5, 1.0, rows.shape)
    given = points[rng.integers(len(points), size=len(rows)), : interface.parameters]
    runs = []
    for _ in range(2):
        runner.restart()
        runs.append(runner.run(rows, given)[0])
    same = np.array_equal(runs[0], runs[1], equal_nan=True)
    reason = "The same inputs gave other outputs after a restart, so no figure can be relied on."
    yield Finding("repeatable", None, None, same, reason * (not same))
    if (limits := built.problem.limits) is not None:
        slack = ROUNDING * np.abs(limits) + np.reshape(interface.output_scales or 0.0, (-1, 1))
        beyond = (runs[0] < limits[:, 0] - slack[:, 0]) | (runs[0] > limits[:, 1] + slack[:, 1])
        reason = ""
        for row, column in np.argwhere(beyond)[:1]:
            reason = f"Output {column} reached {runs[0][row, column]:.6g}, past controller.limits."
        if not reason and built.generated.source.files:
            reason = _unreached(built, rows, given, runs[0], slack)
        yield Finding("limits", None, None, not reason, reason)


def _unreached(built: Built, rows: Array, given: Array, outputs: Array, slack: Array) -> str:
    """A limit that the generated code is often at under the largest inputs, and this code never is.

    Anti-windup may differ, so it is enough to be at that limit once in the same stretch.
    """
    expected, limits = HostRunner(built.generated.source).run(rows, given)[0], built.problem.limits
    assert limits is not None
    for end in range(len(rows) - len(rows) // len(LEVELS) + HOLD, len(rows) + 1, HOLD):
        ours, theirs = (
            np.abs(u[end - HOLD : end, :, None] - limits) <= 2 * slack for u in (expected, outputs)
        )
        missed = (ours.mean(axis=0) > 0.25) & ~theirs.any(axis=0) & np.isfinite(limits)
        for output, side in np.argwhere(missed):
            return (
                f"Output {output} is {outputs[end - 1, output]:.6g} where the design is at its "
                f"limit, {limits[output, side]:g}."
            )
    return ""
