"""What the pipeline is given: a resolved design, and the scope of one pass through it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from zedloop.codegen.implementation import OwnCode
from zedloop.codegen.options import CodeOptions
from zedloop.cosim.scenario import Scenario
from zedloop.engine.blocks import MethodChoice
from zedloop.engine.errors import DesignError
from zedloop.engine.loop import Loop
from zedloop.targets.chips.chip import Chip
from zedloop.verify.baseline import Baseline
from zedloop.verify.requirements import COSTS, MARGINS, Requirements


@dataclass(frozen=True)
class Target:
    """The chip, and any compiler and flags that the design names for it."""

    chip: Chip
    compiler: str | None = None
    flags: Sequence[str] = ()


@dataclass(frozen=True)
class Port:
    """The serial port of a board."""

    name: str
    baud: int = 115200


@dataclass(frozen=True, eq=False)
class Problem:
    """A design with its files read and its keys resolved. No later stage needs anything else."""

    loop: Loop
    code: CodeOptions
    target: Target
    scenarios: Sequence[Scenario]
    requirements: Requirements
    load: float = 0.0  # the scenarios' largest input disturbance, per unit of their reference

    @property
    def name(self) -> str:
        return self.code.name

    def with_method(self, method: MethodChoice) -> "Problem":
        diagram = self.loop.diagram.map(lambda block: replace(block, method=method, result=None))
        return replace(self, loop=self.loop.with_diagram(diagram))

    def check_requirements(self) -> None:
        """Refuse requirements on metrics that this design cannot have."""
        for name in self.requirements.limits:
            if name in MARGINS and self.loop.plant is None:
                remedy = "Add [plant], or remove it."
                raise DesignError("a margin needs a loop", remedy, f"require.{name}")
            if name in COSTS and self.target.chip.is_host:
                remedy = "Set code.target to one of the chips that `zedloop targets` lists."
                raise DesignError("this is measured on a chip", remedy, f"require.{name}")


@dataclass(frozen=True)
class Scope:
    """What one pass measures, and on which code. The default is a whole `check`."""

    runs: bool = True  # compile the code and run the scenarios
    # Measure all that a report shows. Otherwise only stability and the required metrics are
    # measured, on the host, and a loop that is unstable is not run.
    detailed: bool = True
    all_margins: bool = True  # or only those that are required
    lasting_jitter: bool = False  # the loop must be stable with its jitter held at the longest
    traced: bool = False  # keep the scenarios' signals
    port: Port | None = None  # run the scenarios on this board
    own_code: OwnCode | None = None  # judge this in place of the generated code
    baseline: Baseline | None = None  # also judge against this


CHECK = Scope()
GENERATE = Scope(runs=False)
QUICK = Scope(detailed=False, all_margins=False)
