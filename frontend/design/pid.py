"""A `pid` table, turned into a model."""

from typing import Any

from zedloop.design import entries
from zedloop.design.entries import is_scheduled
from zedloop.design.schema import PidSpec
from zedloop.engine.errors import DesignError, about
from zedloop.engine.models.scheduled import realize
from zedloop.engine.models.scheduled.box import Ranges
from zedloop.engine.models.scheduled.lfr import LFR
from zedloop.engine.models.state_space import StateSpace, state_space


def read_pid(pid: PidSpec, key: str, names: entries.Names, ranges: Ranges) -> StateSpace | LFR:
    gains = []
    for name in ("kp", "ki", "kd", "filter_time"):
        with about(f"{key}.{name}"):
            gains.append(entries.scalar(getattr(pid, name), names))
    kp, ki, kd, lag = gains
    if (is_scheduled(kd) or kd) and not is_scheduled(lag) and lag <= 0:
        raise DesignError(
            "an ideal derivative is improper",
            "Add a derivative filter: set filter_time, to about kd / (10 kp).",
            f"{key}.filter_time",
        )
    if is_scheduled(gains) and not pid.is_weighted:
        return realize.from_pid(kp, ki, kd, lag, ranges)
    matrices = _matrices(pid, kp, ki, kd, lag)
    if is_scheduled(gains):
        return realize.from_matrices(*matrices, ranges)
    return state_space(*matrices)


def _matrices(pid: PidSpec, kp: Any, ki: Any, kd: Any, lag: Any) -> tuple[Any, Any, Any, Any]:
    """A, B, C, D with the integral and the filtered input as states, where their gains need them.

    With set-point weights the inputs are the reference and the measurement; without, the error.
    """

    def row(weight: float | None, gain: Any) -> list[Any]:
        return [gain * (1.0 if weight is None else weight), -gain] if pid.is_weighted else [gain]

    poles, B, C, D = [], [], [], row(pid.b, kp)
    if is_scheduled(ki) or ki:
        poles, B, C = [0.0], [row(1.0, ki)], [1.0]
    if is_scheduled(kd) or kd:
        poles, B, C = [*poles, -1 / lag], [*B, row(pid.c, 1 / lag)], [*C, -kd / lag]
        D = [a + b for a, b in zip(D, row(pid.c, kd / lag), strict=True)]
    A = [[pole if i == j else 0.0 for j in range(len(poles))] for i, pole in enumerate(poles)]
    return A, B, [C] if C else [], [D]
