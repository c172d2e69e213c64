"""How long work says how far it is."""

from collections.abc import Callable

# Called with a task's name and the share of it that is done.
Progress = Callable[[str, float], None]


def quiet(task: str, done: float) -> None:
    """The Progress that shows nothing."""
