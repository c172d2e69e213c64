"""Whether two generations of one controller differ by more than a machine's last digits.

Those digits mostly flip the last bit of a coefficient, which the text shows. But they can also turn
a zero into noise, or swap the order and the signs of modes. Such code is compiled and run.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zedloop.building import Built, build
from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.analysis.response import settling_samples
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import AnyArray, Array, StateSpace
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.isolated import WatchedRunner
from zedloop.targets.runners.isolation import Child, CodeFailure, Pulse

# What a few units in float64's last place can grow to, on their way through a discretiser.
LAST_DIGITS = 1e-9
# Other machines are imitated this many times, by errors of this relative size in the model.
NUDGES, NUDGE = 6, 1e-14
# Samples of a comparison: enough for slow modes, and of the short ones at other sizes of input.
MOST_SAMPLES, SHORT = 200_000, 256
# Each of two realisations may be off by the generator's estimate; and a reset or anti-windup may
# pass that error through a gain of its own.
BOTH, UNUSUAL_PATH = 2.0, 20.0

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


def equivalent(built: Built, committed: Source) -> bool:
    fresh = built.generated.source
    old, new = ("".join(each.files[name] for name in fresh.files) for each in (committed, fresh))
    if not _close(_stated(old), _stated(new)):
        return False
    if _close(_COMMENT.sub("", old), _COMMENT.sub("", new)):
        return _words(old) == _words(new)
    # Fixed point rounds coarsely enough to hide a real change from a run, so it needs an excuse.
    if fresh.interface.input_scales and not (_within_a_count(old, new) or _is_fickle(built, new)):
        return False
    return _frame(old) == _frame(new) and _acts_alike(built, committed)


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


def _is_fickle(built: Built, text: str) -> bool:
    """Whether the model's last digits can change the fixed-point code at all."""
    model, rng = built.discretized.model, np.random.default_rng(0)
    assert isinstance(model, StateSpace)
    for _ in range(NUDGES):
        A, B, C = (M * (1 + rng.normal(0, NUDGE, M.shape)) for M in (model.rate, model.B, model.C))
        nudged = replace(built.discretized, model=model.with_rate(A, B, C))
        try:
            files = build(built.problem, nudged).generated.source.files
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


def _acts_alike(built: Built, committed: Source) -> bool:
    fresh = built.generated.source
    trials = list(_trials(built))
    stated = map(float, _ESTIMATE.findall(committed.files[f"{fresh.interface.name}.h"]))
    rounding = min(max(stated, default=0.0), built.options.allowed_error)
    share = max(BOTH * rounding, BOTH * built.generated.rounding_error, LAST_DIGITS)

    def serve(pulse: Pulse) -> bool:
        for resets in (False, True):
            old = WatchedRunner(_resetting(committed) if resets else committed, pulse)
            new = HostRunner(_resetting(fresh) if resets else fresh)
            for rows, points, unusual in trials[:1] if resets else trials:
                old.restart()
                new.restart()
                slack = UNUSUAL_PATH if unusual or resets else 1.0
                if not _agree(built, old.run(rows, points), new.run(rows, points), share, slack):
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


def _trials(built: Built) -> Iterator[tuple[Array, Array, bool]]:
    """Inputs, parameters, and whether they drive the code into its limits or its guard."""
    rig, io, rng = built.rig, built.rig.interface, np.random.default_rng(0)
    low, high = rig.box[:, : io.parameters]
    alone = replace(rig.frozen(rig.box.mean(axis=0)), plant=None)
    samples = min(settling_samples(alone), MOST_SAMPLES)
    runner = HostRunner(built.generated.source)
    top = io.full_scale
    full = np.multiply(io.input_scales, top) if io.input_scales else np.ones(io.inputs)
    edges = np.abs(np.inf if rig.limits is None else rig.limits).ravel()
    room = edges[edges > 0].min(initial=np.inf) / 2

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
    built: Built,
    old: tuple[Array, AnyArray],
    new: tuple[Array, AnyArray],
    share: float,
    slack: float,
) -> bool:
    (found, found_statuses), (wanted, statuses) = old, new
    details, scales = built.generated.details, built.rig.interface.output_scales
    if scales:
        # This is a worst case, which one version's true error is far from filling.
        allowed = np.sum([details["error_bound"], details["arithmetic_bound"], scales], axis=0)
    else:
        allowed = share * np.abs(wanted[np.isfinite(wanted).all(axis=1)]).max(axis=0, initial=0.0)
    near = np.isclose(found, wanted, rtol=0, atol=slack * allowed, equal_nan=True)
    return bool(near.all()) and np.array_equal(found_statuses, statuses)
