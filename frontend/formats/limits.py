"""How large the input may be. Each limit lies above real use, and is checked before the work."""

from collections.abc import Mapping
from dataclasses import dataclass

from zedloop.engine.errors import DesignError


@dataclass(frozen=True)
class Limit:
    most: int
    what: str
    remedy: str

    def check(self, count: float, what: str = "") -> None:
        if count > self.most:
            cause = f"there are {count:.10g} {what or self.what}, and the limit is {self.most}"
            raise DesignError(cause, self.remedy)


# Binary files count as they are once unpacked. Text is slower to parse, and so gets less.
MOST_BYTES, MOST_TEXT_BYTES = 64 << 20, 32 << 20
MOST_NESTING = 64
HIGHEST_POWER = 100  # no real model has a higher one, and it would take long to expand
LINES = Limit(1_000_000, "lines", "Thin the data out.")
LINE_LENGTH = Limit(100_000, "characters on a line", "Put each point on a line of its own.")
CELLS = Limit(4_000_000, "or more cells", "Keep only the columns that are needed.")
FREQUENCIES = Limit(100_000, "frequencies", "Thin the data out.")
VALUES = Limit(4_000_000, "values", "Give only the model, and reduce it if it is that large.")
VARIABLES = Limit(10_000, "or more variables", "Save only the model.")
ARRAYS = Limit(100_000, "or more arrays", "Save only the model.")
CHARACTERS = Limit(100_000, "characters in the expression", "Give matrices instead.")

STATES = Limit(1000, "states", "Reduce the model.")
CHANNELS = Limit(128, "inputs or outputs", "Split the model.")
DELAYS = Limit(256, "delays", "Use fewer.")
SCENARIOS = Limit(1000, "scenarios", "Split the design.")
CORNERS = Limit(4096, "corners", "Vary fewer things, or set it to false.")
# In samples. A controller's delay takes RAM on the chip and states in the report, but a plant's
# takes only a ring buffer in the simulation.
MOST_CONTROLLER_DELAY, MOST_PLANT_DELAY = 4096, 1_000_000

# A transfer matrix is realised entry by entry, and only then are common states merged.
_AS_MATRICES = "Give the model as A, B, C and D."
ENTRIES = Limit(4096, "transfer functions", _AS_MATRICES)
ENTRY_STATES = Limit(2000, "states in the entries together", _AS_MATRICES)
PATH_STATES = Limit(8000, "states in the delayed paths together", "Use tf.")
PRODUCTS = Limit(20_000, "or more products in its sums", _AS_MATRICES)

PARAMETERS = Limit(16, "parameters", "Make some of them constants.")
DELTA = Limit(512, "channels of Delta", "Let fewer entries depend on parameters.")
# Each use of a variable in a scheduled expression can cost a channel of Delta.
USES = Limit(400, "or more uses of variables", "Simplify it.")
SCHEDULED_FACTORS = Limit(8, "scheduled factors in a sum", _AS_MATRICES)
SCHEDULED_STATES = Limit(200, "scheduled states", "Use A, B, C, D.")
SCHEDULED_ENTRIES = Limit(2048, "scheduled entries", "Give the model as lfr.")


def check_nesting(depth: float) -> None:
    if depth > MOST_NESTING:
        raise DesignError(f"it nests deeper than the limit of {MOST_NESTING}", "Flatten it.")


def check_depth(value: object, depth: int = 1) -> None:
    """Check the nesting of tables and lists."""
    if isinstance(value, list | tuple | Mapping):
        check_nesting(depth)
        for each in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(each, float):
                check_depth(each, depth + 1)


def check_size(size: int, most: int = MOST_BYTES) -> None:
    if size > most:
        raise DesignError(f"it is larger than the limit of {most >> 20} MiB", "Trim it.")


def check_unpacked(size: float) -> None:
    if size > MOST_BYTES:
        cause = f"it unpacks to more than the limit of {MOST_BYTES >> 20} MiB"
        raise DesignError(cause, "Save only the model's variables.")
