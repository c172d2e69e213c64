"""Whether two generations of one controller differ by more than a machine's last digits.

Those digits mostly flip the last bit of a coefficient, which comparing the texts can allow for. But
they can also turn a zero into noise, or change the order and the signs of modes. Such code is
compiled and run.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from zedloop.codegen.driver import generate
from zedloop.codegen.implementation import Implementation
from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.blocks import Block
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace
from zedloop.targets.runners.child_process import Child, CodeFailure, Pulse
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.isolated import WatchedRunner
from zedloop.targets.stress import linear_range
from zedloop.verify.result import Result

# A discretiser can amplify a few units in float64's last place to this relative error.
LAST_DIGITS = 1e-9
# Other machines are imitated this many times, by errors of this relative size in the model.
NUDGES, NUDGE = 6, 1e-14
# The most samples of a run that waits for slow modes, and the samples of every other run.
MOST_SAMPLES, SHORT = 200_000, 256
# Two realisations may differ by this multiple of the rounding error, since each has its own.
BOTH = 2.0
# A reset or anti-windup may amplify that difference by this factor.
UNUSUAL_PATH = 20.0

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_REAL = re.compile(r"(?<![\w.])(\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(f?)")
# The header's lines that follow from the realisation, not from the design.
_COMPUTED = re.compile(r"^ \* (Realisation|Arithmetic|Each step):.*\n( \*  .*\n)*", re.MULTILINE)
_WEIGHT = re.compile(r"(?<= \* )-?\d+")
_ESTIMATE = re.compile(r"rounding error up to about (\de-\d+)")
_FOR_COMPENSATED_SUMS = re.compile(
    r"#if defined\(__(FAST_MATH|FINITE_MATH_ONLY|clang)__\).*\n#(error|pragma) .*\n#endif"
)
# Statements that another realisation has more or fewer of: sums and their storage.
_ARITHMETIC = re.compile(r"[\w >.\[\]-]+( [-+]?= [^?]*)?;|[\d\s.,ef+-]*\};?|,? ?\{")


def equivalent(result: Result, committed: Source) -> bool:
    """Whether `committed` is what another machine could have generated in place of the result."""
    fresh = result.code.source
    old, new = ("".join(each.files[name] for name in fresh.files) for each in (committed, fresh))
    if not _close(_stated(old), _stated(new)):
        return False
    if _close(_COMMENT.sub("", old), _COMMENT.sub("", new)):
        return _words(old) == _words(new)
    # Fixed point rounds coarsely enough to hide a real change from a run. So its text may differ by
    # more than a count only if the model's last digits can cause that.
    fixed = fresh.interface.is_fixed_point
    if fixed and not (_within_a_count(old, new) or _is_sensitive(result, new)):
        return False
    return _frame(old) == _frame(new) and _acts_alike(result, committed)


def _stated(text: str) -> str:
    """What the header says of the design, in one line."""
    return re.sub(r"\s+\*(?=\s)|\s+", "", _COMPUTED.sub("", text.partition("*/")[0]))


def _words(text: str) -> list[str]:
    comments = _COMMENT.findall(text.partition("*/")[2])
    return re.findall(r"[A-Za-z]{2,}", " ".join(comments))


def _close(old: str, new: str) -> bool:
    """The same text, but for the last bit of a float32 or the last digits of a float64."""
    if _REAL.sub(r"#\2", old).split() != _REAL.sub(r"#\2", new).split():
        return False
    for (a, single), (b, _) in zip(_REAL.findall(old), _REAL.findall(new), strict=True):
        if single:
            with np.errstate(over="ignore"):
                near = np.nextafter(np.float32(a), np.float32(b)) == np.float32(b)
        else:
            near = math.isclose(float(a), float(b), rel_tol=1e-13)
        if not near:
            return False
    return True


def _within_a_count(old: str, new: str) -> bool:
    """Whether fixed-point code has the same sums, with weights at most one apart."""
    old, new = _COMMENT.sub("", old), _COMMENT.sub("", new)
    pairs = zip(_WEIGHT.findall(old), _WEIGHT.findall(new), strict=False)
    alike = _WEIGHT.sub("", old).split() == _WEIGHT.sub("", new).split()
    return alike and all(abs(int(a) - int(b)) <= 1 for a, b in pairs)


def _is_sensitive(result: Result, text: str) -> bool:
    """Whether the model's last digits can change the fixed-point code at all."""
    model, rng = result.loop.diagram.model, np.random.default_rng(0)
    assert isinstance(model, StateSpace)
    for _ in range(NUDGES):
        A, B, C = (
            M * (1 + rng.normal(0, NUDGE, M.shape)) for M in (model.delta_A, model.B, model.C)
        )
        nudged = result.loop.diagram.map(
            partial(Block.with_model, model=model.with_delta_A(A, B, C))
        )
        try:
            files = generate(nudged, result.problem.code).source.files
        except DesignError:
            return True
        if not _within_a_count("".join(files.values()), text):
            return True
    return False


def _frame(text: str) -> set[str]:
    """All but the arithmetic: directives, signatures, tests and returns."""
    code = _FOR_COMPENSATED_SUMS.sub("", _COMMENT.sub("", text))
    # The guard's ceiling is a power of two that follows from the gains inside the realisation.
    code = re.sub(r"(view\.bits & \S+ < )\S+", r"\1;", code)
    code = re.sub(r"for \(\w+ \w = 0U?; \w < \d+U?; \w\+\+\) \{", "", code)
    directives = re.findall(r"^#.*", code, re.MULTILINE)
    parts = re.findall(r"[^;{}]*(?:\};|[;{}])", re.sub(r"(?m)^#.*", "", code))
    statements = (" ".join(part.split()) for part in parts)
    kept = (s for s in statements if s.startswith("return") or not _ARITHMETIC.fullmatch(s))
    return {re.sub(r"(?<=[a-z])\d+\b|(?<=\[)\d+(?=\])", "", each) for each in (*directives, *kept)}


def _acts_alike(result: Result, committed: Source) -> bool:
    fresh = result.code.source
    inputs = list(_inputs(result))
    stated = map(float, _ESTIMATE.findall(committed.files[f"{fresh.interface.name}.h"]))
    rounding = min(max(stated, default=0.0), result.code.tolerance)
    fraction = max(BOTH * rounding, BOTH * (result.code.rounding_error or 0.0), LAST_DIGITS)

    def serve(pulse: Pulse) -> bool:
        for resets in (False, True):
            old = WatchedRunner(_resetting(committed) if resets else committed, pulse)
            new = HostRunner(_resetting(fresh) if resets else fresh)
            for rows, points, unusual in inputs[:1] if resets else inputs:
                old.restart()
                new.restart()
                slack = UNUSUAL_PATH if unusual or resets else 1.0
                runs = old.run(rows, points), new.run(rows, points)
                if not _agree(result.code, *runs, fraction, slack):
                    return False
        return True

    try:
        with Child(fresh.interface.name, serve) as child:
            return bool(child.call())
    except (CodeFailure, DesignError):
        return False


def _resetting(source: Source) -> Source:
    io = source.interface
    header = {f"{io.name}_resetting.h": render("adapters/resetting.h", name=io.name, interface=io)}
    return Source(replace(io, name=f"{io.name}_resetting"), source.files | header)


def _inputs(result: Result) -> Iterator[tuple[Array, Array, bool]]:
    """Inputs, parameters, and whether they drive the code into its limits or its guard."""
    loop, io, rng = result.implemented, result.code.interface, np.random.default_rng(0)
    low, high = loop.box[:, : io.parameters]
    alone = replace(loop.linearize(loop.middle), plant=None)
    samples = min(settling_samples(alone), MOST_SAMPLES)
    runner = HostRunner(result.code.source)
    top = io.full_scale
    full = np.multiply(io.input_scales, top) if io.is_fixed_point else np.ones(io.inputs)
    room = linear_range(loop.diagram.limits)

    def points(count: int) -> Array:
        held = rng.uniform(low, high, (8, io.parameters))
        return np.repeat(held, -(-count // 8), axis=0)[:count]

    def small(rows: Array, given: Array) -> Array:
        for _ in range(40):
            runner.restart()
            if not np.abs(runner.run(rows, given)[0]).max() > room:
                break
            rows = rows / 2
        return rows

    noise, given = rng.uniform(-1, 1, (SHORT, io.inputs)) * full, points(SHORT)
    gentle = small(noise, given)
    yield gentle, given, False
    for channel, count in itertools.product(np.diag(full), (SHORT, samples)):
        held = points(count)
        yield small(np.tile(channel, (count, 1)), held), held, False
    wild = gentle.copy()
    wild[[20, 40, 60]] = np.array([[np.nan], [np.inf], [-np.inf]])
    yield wild, given + 2 * (high - low) * rng.integers(-1, 2, given.shape), True
    for size in (8, 1000):
        yield np.repeat(gentle[:16], 16, axis=0) * size, given, True


def _agree(
    code: Implementation,
    old: tuple[Array, AnyArray],
    new: tuple[Array, AnyArray],
    fraction: float,
    slack: float,
) -> bool:
    (found, found_statuses), (wanted, statuses) = old, new
    if (bounds := code.fixed_point) is not None:
        # These are worst cases, far above the true error, so they are not doubled for two versions.
        count = code.interface.output_scales
        allowed = np.sum([bounds["error_bound"], bounds["arithmetic_bound"], count], axis=0)
    else:
        allowed = fraction * np.abs(wanted[np.isfinite(wanted).all(axis=1)]).max(
            axis=0, initial=0.0
        )
    near = np.isclose(found, wanted, rtol=0, atol=slack * allowed, equal_nan=True)
    return bool(near.all()) and np.array_equal(found_statuses, statuses)
