"""How large a design may be. Each limit lies above real use, and is checked before the work."""

from zedloop.engine.errors import DesignError

# Binary files count as they are once unpacked. Text is slower to parse, and so gets less.
MOST_BYTES, MOST_TEXT_BYTES = 64 << 20, 32 << 20
MOST_ROWS, MOST_CELLS, MOST_FREQUENCIES = 1_000_000, 4_000_000, 100_000
MOST_VARIABLES, MOST_ARRAYS = 10_000, 100_000
MOST_CHARACTERS, MOST_NESTING, HIGHEST_POWER = 100_000, 64, 100
MOST_STATES, MOST_CHANNELS = 1000, 128
# A transfer matrix is realised entry by entry, and only then are common states merged.
MOST_ENTRIES, MOST_ENTRY_STATES = 4096, 2000
# Polynomial products that the sums in one model may take, and the delays that one sum may hold.
MOST_EXPANSION, MOST_DELAYS = 20_000, 256
# Each use of a variable in a scheduled expression can cost a channel of Delta.
MOST_USES, MOST_DELTA, MOST_PARAMETERS = 400, 512, 16
MOST_SCHEDULED_FACTORS, MOST_SCHEDULED_ORDER, MOST_SCHEDULED_ENTRIES = 8, 200, 2048
# A controller's delay is memory on the chip and states in the report; a plant's is only a ring.
MOST_CONTROLLER_DELAY, MOST_PLANT_DELAY = 4096, 1_000_000
MOST_SCENARIOS = 1000


def at_most(count: float, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise DesignError(f"there are {count:.10g} {what}, and the limit is {most}", remedy)


def check_states(count: int) -> None:
    at_most(count, MOST_STATES, "states", "Reduce the model.")


def check_channels(*counts: int) -> None:
    at_most(max(counts), MOST_CHANNELS, "inputs or outputs", "Split the model.")


def check_nesting(depth: int) -> None:
    if depth > MOST_NESTING:
        raise DesignError(f"it nests deeper than the limit of {MOST_NESTING}", "Flatten it.")


def check_unpacked(size: float) -> None:
    if size > MOST_BYTES:
        raise DesignError(
            f"it unpacks to more than the limit of {MOST_BYTES >> 20} MiB",
            "Save only the model's variables.",
        )
