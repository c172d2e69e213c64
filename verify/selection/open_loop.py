"""What `compare` adds for a gain-scheduled controller: each method's errors in open loop."""

from dataclasses import dataclass

from zedloop.engine.analysis.margins import exact_delay_margin
from zedloop.engine.analysis.worst_case import worst_over_box
from zedloop.engine.blocks import MethodChoice
from zedloop.engine.discretize.scheduled_analysis.metrics import MethodMetrics, method_metrics
from zedloop.engine.discretize.scheduled_analysis.simulate import freeze_sampled
from zedloop.engine.loop import Loop
from zedloop.engine.models.scheduled.box import Point
from zedloop.engine.models.scheduled.lfr import LFR


@dataclass(frozen=True)
class OpenLoopMetrics:
    errors: MethodMetrics
    # A method that is for analysis only has no code to check, so its margin is found here: the
    # least delay margin over frozen parameters.
    delay_margin: float | None


def open_loop_metrics(loop: Loop, method: MethodChoice) -> OpenLoopMetrics | None:
    """The metrics of a method for the loop's controller; None unless that is scheduled."""
    if not isinstance(design := loop.diagram.block.design, LFR):
        return None
    errors = method_metrics(design, method.name, loop.sample_time, method.options.get("degree"))
    if not errors.analysis_only or errors.refusal or loop.plant is None:
        return OpenLoopMetrics(errors, None)

    def margin(point: Point) -> float:
        model = freeze_sampled(design, method.name, loop.sample_time, point)
        frozen = loop.around(loop.diagram.map(lambda block: block.with_model(model)))
        return exact_delay_margin(*frozen.linearize(point).opened()).common

    return OpenLoopMetrics(errors, worst_over_box(margin, design.ranges)[0])
