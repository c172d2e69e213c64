"""What the generator is asked for."""

from dataclasses import dataclass, field

from zedloop.engine.arrays import Array

# The allowed rounding error, relative to the output's peak or, in fixed point, to its range.
DEFAULT_TOLERANCES = {"float32": 1e-5, "float64": 1e-10, "q31": 1e-5, "q15": 1e-3}
# The estimate of the error is pessimistic. So where the design sets no tolerance, code is refused
# only beyond this multiple of the default, and below that there is a warning.
GRACE = 10


@dataclass(frozen=True, eq=False)
class CodeOptions:
    name: str
    arithmetic: str = "float32"
    tolerance: float | None = None
    guard: bool = True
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
        return self.tolerance or GRACE * self.allowed_error
