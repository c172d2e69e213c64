"""Generated code gives the same bits on every emulated chip as on the host."""

from functools import cache

import numpy as np
import pytest
from support.c_code import code_for
from support.controllers import noise
from support.examples import EXAMPLES, example_code
from support.lpv import random_lfr
from support.models import random_stable
from support.tools import need

from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.methods import discretize_lfr
from zedloop.engine.errors import DesignError
from zedloop.engine.models.zpk import from_zpk
from zedloop.targets.chips.chip import chip_names, load_chip
from zedloop.targets.measure import first_difference, measure
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.toolchain.firmware import build_firmware

CHIPS = chip_names()[1:]
# The examples run on every chip; these differ the most from one another.
ONE_OF_EACH = ["atmega328p", "cortex-m0plus", "cortex-m4f", "rv32imfc"]
RNG = np.random.default_rng(6)
MODELS = {
    "limited_pid": (from_zpk([-1, -3], [0, -40], 9), {"limits": np.array([[-2.0, 2.0]])}),
    "unguarded": (random_stable(RNG, 5, 2, 3), {"guard": False}),
    "looped": (random_stable(RNG, 36), {}),
}


@cache
def generated(model, arithmetic, fused):
    continuous, options = MODELS[model]
    model = tustin(continuous, 0.01)
    return code_for(model, "k", arithmetic=arithmetic, fused=fused, **options).source


def difference(source, chip, compiler=None, flags=(), ranges=()):
    if chip.architecture == "avr":
        need("avr-gcc", "simavr")
    io = source.interface
    low, high = np.reshape(list(ranges), (io.parameters, 2)).T
    schedule = np.random.default_rng(2).uniform(low, high, (100, io.parameters))
    # Small inputs come first, so that the outputs are not all at their limits.
    inputs = noise(100, io.inputs) * np.logspace(-4, 0, 100)[:, None]
    run = measure(build_firmware(source, chip, compiler, flags), inputs, schedule)
    assert len(np.unique(run.outputs[: len(inputs)])) > 1
    return first_difference(run, HostRunner(source))


@pytest.mark.parametrize(
    ("model", "name", "arithmetic", "compiler"),
    [
        *[("unguarded", name, "float32", None) for name in ("cortex-m0plus", "cortex-m4f")],
        *[("looped", name, "float32", None) for name in ("cortex-m4f", "rv32imfc", "atmega328p")],
        *[
            ("limited_pid", name, "float64", None)
            for name in ("cortex-m7", "cortex-m3", "rv32imac")
        ],
        *[
            ("limited_pid", name, "float32", "arm-none-eabi-gcc")
            for name in CHIPS
            if "cortex" in name
        ],
    ],
)
def test_generated_code(model, name, arithmetic, compiler):
    need(*filter(None, [compiler]))
    chip = load_chip(name)
    source = generated(model, arithmetic, arithmetic in chip.fused)
    assert difference(source, chip, compiler) is None


@cache
def fixed(arithmetic):
    model = tustin(from_zpk([-1, -3], [0, -40], 9), 0.01)
    ranges = dict.fromkeys(("input_range", "output_range"), np.array([4.0]))
    return code_for(model, "k", np.array([[-2.0, 2.0]]), arithmetic=arithmetic, **ranges).source


# The examples have q15 on every chip, but none with a derivative where an int has 16 bits.
@pytest.mark.parametrize(
    ("name", "arithmetic"), [*((name, "q31") for name in ONE_OF_EACH), ("atmega328p", "q15")]
)
def test_fixed_point_code(name, arithmetic):
    assert difference(fixed(arithmetic), load_chip(name)) is None


@cache
def scheduled(fused):
    model = discretize_lfr(random_lfr(np.random.default_rng(0), states=2), "trapezoidal", 0.01)
    return code_for(model, "k", fused=fused).source, model.ranges.values()


@pytest.mark.parametrize("name", ["atmega328p", "cortex-m4f"])
def test_scheduled_code_with_two_parameters(name):
    chip = load_chip(name)
    source, ranges = scheduled("float32" in chip.fused)
    assert difference(source, chip, ranges=ranges) is None


@pytest.mark.parametrize("name", CHIPS)
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example(path, name):
    chip, arithmetic = load_chip(name), example_code(path, False).interface.arithmetic
    code = example_code(path, arithmetic in chip.fused)
    source = code.source
    ranges = list(code.diagram.parameters.values())
    if (name, arithmetic) == ("atmega328p", "float64"):
        with pytest.raises(DesignError, match="fewer than 64 bits"):
            build_firmware(source, chip)
    else:
        assert difference(source, chip, ranges=ranges) is None


def test_a_build_that_fuses_on_its_own_is_not_identical():
    source = generated("unguarded", "float32", False)
    assert difference(source, load_chip("rv32imfc")) is None
    assert difference(source, load_chip("rv32imfc"), flags=["-ffp-contract=fast"]) is not None
