"""The methods that fit a block, with its loop and its scenarios in view."""

from dataclasses import dataclass, replace

from zedloop.engine.blocks import Block, Discretized, FitSummary
from zedloop.engine.errors import DesignError
from zedloop.engine.loop import Loop
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace
from zedloop.engine.progress import Progress, quiet


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a method may need beyond the block that it discretises."""

    loop: Loop
    load: float = 0.0  # the largest input disturbance, per unit of the largest reference
    progress: Progress = quiet


def by_loewner(block: Block, around: Surroundings) -> Discretized:
    from zedloop.engine.discretize.loewner.discretize import loewner

    assert not isinstance(block.design, LFR)
    return loewner(block.design, block.sample_time, **block.method.options)


def in_the_loop(block: Block, around: Surroundings) -> Discretized:
    from zedloop.engine.discretize.closed_loop.design import closed_loop

    loop, analog = around.loop, block.analog
    sensors, plant = loop.sensors, loop.linear_plant
    separate = plant is not None and len(block.inputs) != plant.outputs
    if not isinstance(analog, StateSpace) or separate or isinstance(plant, LFR):
        raise DesignError(
            "closed-loop needs a time-invariant plant, and a rational controller of the error",
            'Use another method, such as "loewner".',
            "discretize.method",
        )
    fit = closed_loop(
        plant and replace(plant, delay=loop.latency),
        analog if plant is None else sensors.feedback(analog),
        block.sample_time,
        antialias=sensors.antialias,
        load=around.load,
        progress=lambda done: around.progress("Fitting in the loop", done),
        **block.method.options,
    )
    bound = fit.bounds.highest if fit.bounds else None
    summary = FitSummary(fit.objective, fit.value, bound, fit.dc_gain_ratio)
    return Discretized(sensors.feedback(fit.controller), warnings=fit.warnings, fit=summary)
