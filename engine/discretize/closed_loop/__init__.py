"""Discretisation and order reduction judged in the closed loop."""

from zedloop.engine.discretize.closed_loop.design import (
    OBJECTIVES,
    Bounds,
    ClosedLoopFit,
    closed_loop,
)
from zedloop.engine.discretize.closed_loop.indices import operator_index, stability_index

__all__ = [
    "OBJECTIVES",
    "Bounds",
    "ClosedLoopFit",
    "closed_loop",
    "operator_index",
    "stability_index",
]
