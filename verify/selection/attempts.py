"""Trying one method on a problem, as `compare` and `auto` both do."""

from collections.abc import Callable
from dataclasses import dataclass

from zedloop.engine.blocks import MethodChoice
from zedloop.engine.discretize.methods import candidates
from zedloop.engine.errors import DesignError
from zedloop.verify.problem import CHECK, Problem, Scope
from zedloop.verify.result import Result

# The pipeline's `run`.
Checker = Callable[[Problem, Scope], Result]


@dataclass(frozen=True, eq=False)
class Attempt:
    """A whole check with one method, or why that method was refused."""

    method: MethodChoice
    sample_time: float
    result: Result | None
    refusal: str = ""

    @property
    def passed(self) -> bool:
        return self.result is not None and bool(self.result.passed)


def attempt(problem: Problem, method: MethodChoice, run: Checker) -> Attempt:
    h = problem.loop.sample_time
    try:
        return Attempt(method, h, run(problem.with_method(method), CHECK))
    except DesignError as error:
        if error.key.startswith(("scenario", "plant")):  # no other method would fare better
            raise
        return Attempt(method, h, None, error.cause)


def methods_for(problem: Problem) -> list[MethodChoice]:
    """Every method that may apply to the problem's controller."""
    return candidates(problem.loop.diagram.block, problem.loop.plant is not None)
