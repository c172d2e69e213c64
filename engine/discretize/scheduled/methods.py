"""The table of methods for gain-scheduled models, by their names in a design file."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zedloop.engine.discretize.scheduled import rules
from zedloop.engine.errors import DesignError
from zedloop.engine.models.scheduled.lfr import LFR, is_count, require_well_posed

# 1 / 33! is below any rounding error, and each degree costs a copy of Delta.
HIGHEST_DEGREE = 32


@dataclass(frozen=True)
class Method:
    """`rule` is None when no LFR exists. `order` is that of convergence, per degree if it has one.

    A `held` method reaches its order when u and p are held between samples, the others when they
    are smooth. On the other kind of signal the order is 1.
    """

    rule: Callable[..., LFR] | None
    order: float
    held: bool = True
    default_degree: int | None = None
    analysis_only: bool = False
    keeps_stability: bool = False


METHODS = {
    "exact": Method(None, math.inf, analysis_only=True, keeps_stability=True),
    "full-zoh": Method(rules.full_zoh, 1),
    "first-zero-hold": Method(rules.first_zero_hold, 2, analysis_only=True),
    "rectangular": Method(rules.rectangular, 1),
    "polynomial": Method(rules.polynomial, 1, default_degree=2),
    "pade": Method(rules.pade, 2, default_degree=1, keeps_stability=True),
    "trapezoidal": Method(rules.trapezoidal, 2, held=False, keeps_stability=True),
    "adams-bashforth": Method(rules.adams_bashforth, 3, held=False),
}
DEFAULT_METHOD = "trapezoidal"


def chosen_degree(method: str, degree: int | None) -> int | None:
    """The degree in force, after checking it and the method's name."""
    if method not in METHODS:
        raise DesignError(
            f"{method!r} is no method for a gain-scheduled model",
            f"Choose from {', '.join(METHODS)}.",
            "discretize.method",
        )
    default = METHODS[method].default_degree
    if degree is None:
        return default
    if default is None:
        raise DesignError(
            f"{method} has no degree",
            "Remove it, or choose polynomial or pade.",
            "discretize.degree",
        )
    if not is_count(degree, 1) or degree > HIGHEST_DEGREE:
        raise DesignError(
            f"the degree is {degree!r}",
            f"Give a whole number from 1 to {HIGHEST_DEGREE}.",
            "discretize.degree",
        )
    return degree


def convergence_order(method: str, degree: int | None = None) -> float:
    return (chosen_degree(method, degree) or 1) * METHODS[method].order


def analysis_only(method: str) -> DesignError:
    reason = "has no LFR" if METHODS[method].rule is None else "needs the next sample's parameters"
    usable = ", ".join(name for name, row in METHODS.items() if not row.analysis_only)
    return DesignError(
        f"{method} is for analysis only: it {reason}, so it has no C",
        f"Choose from {usable}.",
        "discretize.method",
    )


def require_continuous(model: LFR) -> None:
    if model.sample_time is not None:
        raise DesignError("the model is discrete already", "Give a continuous one.")


def discretize(model: LFR, method: str, sample_time: float, degree: int | None = None) -> LFR:
    """The discrete LFR, proved well posed over the box."""
    degree = chosen_degree(method, degree)
    require_continuous(model)
    rule = METHODS[method].rule
    if rule is None:
        raise analysis_only(method)
    if not 0 < sample_time < math.inf:
        raise DesignError(f"{sample_time:g} s is no period", "Give a positive one.", "sample_time")
    with np.errstate(over="ignore", invalid="ignore"):
        sampled = rule(model, sample_time, degree) if degree else rule(model, sample_time)
    remedy = "Shorten the sample time, or choose another method."
    if not np.isfinite(sampled.M).all():
        raise DesignError(f"{method} overflows at {sample_time:g} s", remedy, "discretize.method")
    try:
        require_well_posed(sampled)
    except DesignError as error:
        raise DesignError(
            f"after {method} at {sample_time:g} s, {error.cause}", remedy, "discretize.method"
        ) from None
    return sampled
