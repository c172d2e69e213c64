"""How a long task reports its progress."""

from collections.abc import Callable

# Called with a task's name and the fraction of it that is done.
Progress = Callable[[str, float], None]


def quiet(task: str, done: float) -> None:
    """The Progress that shows nothing."""
