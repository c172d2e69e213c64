"""What running the code shows, as the types that a Result holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from zedloop.cosim.metrics import Outcome
from zedloop.engine.analysis.switching import Switching
from zedloop.engine.models.scheduled.box import Point, describe
from zedloop.engine.models.state_space import Array
from zedloop.engine.text import duration_text

# A run grows if the peak in its last quarter is this multiple of that in its first half.
GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class Deviation:
    """The code's largest difference from the reference model in one run."""

    absolute: Array  # for each output, in its own units
    relative: float  # the worst of these over the output's peak


@dataclass(frozen=True)
class ChipMetrics:
    """The cost of a step, and how the chip's outputs compare with the host's. None is unknown."""

    instructions: int | None = None
    cycles: int | None = None
    flash: int | None = None
    ram: int | None = None
    stack: int | None = None
    bit_exact: bool | None = None
    compiler: str | None = None
    difference: str = ""  # where the bits first differ
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Probes:
    small_steps: list[tuple[Outcome, Deviation]]  # back-to-back tests that stay inside the limits
    repeatable: bool  # the same inputs gave the same outputs after a restart
    limit_fault: (
        str | None
    )  # how the code misses its limits: "" if it does not, None if it has none


@dataclass(frozen=True)
class Corner:
    """The delay margin with the parameters frozen at one corner of their box."""

    at: Point
    exact: float
    simulated: float | None


@dataclass(frozen=True)
class MovingRun:
    name: str
    period: float  # of the parameters, in seconds
    growth: float  # the peak command in the last quarter, over that in the first half

    @property
    def grows(self) -> bool:
        return self.growth > GROWTH


@dataclass(frozen=True)
class Scheduling:
    switching: Switching | None  # a cycle of parameters under which the linear loop grows
    runs: Sequence[MovingRun] = ()  # of the compiled code
    corners: Sequence[Corner] = ()

    @property
    def grows(self) -> bool:
        return self.switching is not None or any(run.grows for run in self.runs)

    def warning(self, sample_time: float) -> str:
        """What to tell the user if the loop grows."""
        text = "The loop grows when the parameters move"
        if cycle := self.switching:
            stays = (
                f"{describe(at)} for {duration_text(samples * sample_time)}"
                for at, samples in cycle.schedule
            )
            text = f"The loop grows {cycle.growth:.3g} times a cycle under switching: "
            text += ", then ".join(stays)
        return f"{text}. If they can never move so, set require.switching = false."


@dataclass(frozen=True, eq=False)
class Measurements:
    """What running the code showed. A quick pass has only the outcomes and the switching."""

    outcomes: Sequence[Outcome]  # one for each scenario
    deviations: Sequence[Deviation] = ()  # the back-to-back test of each scenario
    delay_margin: float | None = None  # found by simulation
    scheduling: Scheduling | None = None
    chip: ChipMetrics = field(default_factory=ChipMetrics)
    probes: Probes | None = None  # of the user's own code
    warnings: tuple[str, ...] = ()
