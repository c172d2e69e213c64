"""What the generator is asked for, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zedloop.codegen.interface import Source
from zedloop.codegen.ir.nodes import Operations
from zedloop.engine.models.state_space import AnyArray, Array, StateSpace

# The allowed rounding error, relative to the output's peak or, in fixed point, to its range.
DEFAULT_TOLERANCES = {"float32": 1e-5, "float64": 1e-10, "q31": 1e-5, "q15": 1e-3}
GRACE = 10


@dataclass(frozen=True, eq=False)
class CodeOptions:
    name: str
    arithmetic: str = "float32"
    tolerance: float | None = None
    guard: bool = True
    limits: Array | None = None  # (outputs, 2), infinite where there is none
    safe_output: Array | None = None  # (outputs,), given on a fault in place of the last good one
    fused: bool = False  # the target has a fused multiply-add in this arithmetic
    input_range: Array | None = None  # in fixed point, the real value of each full scale
    output_range: Array | None = None
    description: dict[str, str] = field(default_factory=dict)  # for the header's comment

    @property
    def allowed_error(self) -> float:
        return self.tolerance or DEFAULT_TOLERANCES[self.arithmetic]

    @property
    def refused_error(self) -> float:
        """The estimate errs high, so near a tolerance that nobody asked for it only warns."""
        return self.tolerance or GRACE * self.allowed_error

    def bounds(self, outputs: int) -> Array:
        return np.tile([-np.inf, np.inf], (outputs, 1)) if self.limits is None else self.limits

    def limited(self, outputs: int) -> AnyArray:
        return np.asarray(np.isfinite(self.bounds(outputs)).any(axis=1))


@dataclass(frozen=True, eq=False)
class Generated:
    source: Source
    realization: str
    operations: Operations
    rounding_error: float  # expected at the most, relative to the output's peak
    model: StateSpace | None = None  # what the rounded coefficients make of an LTI controller
    details: dict[str, Any] = field(default_factory=dict)  # further figures for the report
    warnings: tuple[str, ...] = ()
