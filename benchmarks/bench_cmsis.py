"""Instructions for each sample in float32, beside CMSIS-DSP's kernels built in the same run.

Needs arm-none-eabi-gcc with newlib, and fetches CMSIS-DSP's source with pip. Each of our figures is
the worst of several random models, and each of CMSIS-DSP's the best.
"""

import cmsis
import numpy as np
from counting import COMPILER, count, random_filter, random_state_space, run_on
from scipy import signal
from timing import Results

from zedloop.codegen.driver import generate
from zedloop.codegen.options import CodeOptions
from zedloop.engine.diagram import Diagram
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.models.state_space import state_space
from zedloop.engine.models.zpk import from_zpk
from zedloop.targets.chips.chip import load_chip
from zedloop.targets.toolchain.compilers import choose_toolchain

M4, M0 = "cortex-m4f", "cortex-m0plus"
SEEDS = range(6)
FILTER_GOALS = {2: 18, 4: 31, 8: 58}
STATE_SPACE_GOALS = {(4, 1, 1): 40, (8, 2, 2): 120, (16, 4, 4): 375}
# The default of code.tolerance.
TOLERANCE = 1e-5


def ours(model, chip, guard=False):
    fused = "float32" in load_chip(chip).fused
    diagram = Diagram.of(model, model.sample_time)
    return generate(diagram, CodeOptions("bench", guard=guard, fused=fused)).source


def compare(name, chip, cases):
    """Print the counts for (matrices, CMSIS source) pairs; return ours and CMSIS's at -O2."""
    rows = []
    for matrices, theirs in cases:
        model = state_space(*matrices, sample_time=1e-3)
        plain, best = (count(chip, theirs, matrices, flags) for flags in (cmsis.PLAIN, cmsis.BEST))
        bare, guarded = (count(chip, ours(model, chip, g), matrices) for g in (False, True))
        rows.append((plain, best, bare, guarded - bare))
    plain, best, bare, guard = np.transpose(rows)
    spread = f"{bare.min()} to {bare.max()}"
    print(f"{chip:14} {name:24} {plain.min():9} {best.min():10} {spread:>13} {guard.max():+7}")
    return bare.max(), plain.min()


def filters(order):
    for seed in SEEDS:
        zpk = random_filter(order, seed)
        yield signal.zpk2ss(*zpk), cmsis.biquads(signal.zpk2sos(*zpk))


def state_spaces(size):
    for seed in SEEDS:
        matrices = random_state_space(*size, seed)
        yield matrices, cmsis.state_space(*matrices)


def slow_filter():
    """A fourth-order Butterworth filter of 1 Hz at 20 kHz: our largest error on a 20 s step."""
    rate = 20_000
    zpk = signal.butter(4, 2 * np.pi, analog=True, output="zpk")
    sections = signal.zpk2sos(*signal.bilinear_zpk(*zpk, rate))
    step = np.ones((20 * rate, 1))
    expected = signal.sosfilt(sections, step, axis=0)
    errors = {}
    for name, source, flags in (
        ("CMSIS-DSP", cmsis.biquads(sections), cmsis.PLAIN),
        ("zedloop", ours(tustin(from_zpk(*zpk), 1 / rate), M4), ()),
    ):
        outputs, instructions = run_on(M4, source, step, flags)
        errors[name] = np.abs(outputs - expected).max()
        print(
            f"1 Hz filter at 20 kHz, {name}: error {errors[name]:.2g}, {instructions} instructions"
        )
    return errors["zedloop"]


def main():
    print(choose_toolchain(load_chip(M4), COMPILER).compiler.version)
    print(f"{'':39} {'CMSIS -O2':>9} {'CMSIS best':>10} {'zedloop':>13} {'guard':>7}")
    figures = []
    for order, goal in FILTER_GOALS.items():
        name = f"filter of order {order}"
        figures.append((f"{M4}, {name}", compare(name, M4, filters(order))[0], goal))
    for size, goal in STATE_SPACE_GOALS.items():
        name = f"state space {size}"
        figures.append((f"{M4}, {name}", compare(name, M4, state_spaces(size))[0], goal))
    for order in FILTER_GOALS:
        name = f"filter of order {order}"
        instructions, theirs = compare(name, M0, filters(order))
        if order > 2:
            figures.append((f"{M0}, {name}", instructions, theirs - 1))
    error = slow_filter()

    results = Results()
    for name, instructions, goal in figures:
        results.add(f"Instructions, {name}", instructions, at_most=goal)
    results.add("Error of the 1 Hz filter in float32", error, at_most=TOLERANCE)
    results.finish()


if __name__ == "__main__":
    main()
