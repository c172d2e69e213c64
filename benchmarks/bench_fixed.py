"""Instructions for each sample in fixed point, with the errors beside them.

Needs arm-none-eabi-gcc. Each figure is the worst of several random filters, with the default
tolerance and with equal input and output ranges, so that the output must saturate. CMSIS-DSP's
figures are for its direct form I biquads with its DSP intrinsics, which its pip source lacks, so
they are quoted here and not built.
"""

import numpy as np
from counting import COMPILER, SAMPLES, random_filter, run_on
from scipy import signal
from timing import Results

from zedloop.codegen.driver import generate
from zedloop.codegen.options import CodeOptions
from zedloop.engine.diagram import Diagram
from zedloop.engine.models.zpk import from_zpk
from zedloop.targets.chips.chip import load_chip
from zedloop.targets.toolchain.compilers import choose_toolchain

SEEDS = range(6)
# For each order: CMSIS-DSP's count, and the goal. The first is its best build, the second its -O2.
CASES = {
    ("q31", "cortex-m4f"): {2: (26, 26), 4: (50, 50), 8: (88, 88)},
    ("q15", "cortex-m0plus"): {2: (168, 67), 4: (296, 118), 8: (552, 220)},
}


def measure(arithmetic, chip, zpk):
    """The most instructions in a step, the largest error seen and its bound, over full scale."""
    model = from_zpk(*zpk, sample_time=1e-3)
    options = CodeOptions("bench", arithmetic, input_range=np.ones(1), output_range=np.ones(1))
    generated = generate(Diagram.of(model, model.sample_time), options)
    interface, rng = generated.source.interface, np.random.default_rng(0)
    # Noise, and then square waves that drive the output into both limits.
    inputs = np.append(rng.uniform(-1, 1, SAMPLES), np.repeat(rng.choice([-1, 1], 50), 10))
    inputs = interface.to_raw(inputs[:, None]) * interface.input_scales
    outputs, instructions = run_on(chip, generated.source, inputs)
    expected = np.clip(signal.sosfilt(signal.zpk2sos(*zpk), inputs, axis=0), -1, 1)
    error = np.abs(outputs - expected).max()
    if not error <= generated.rounding_error:
        raise SystemExit(f"{arithmetic} on {chip} is off by {error:.1e}, beyond its own bound")
    return instructions, error, generated.rounding_error


def main():
    print(choose_toolchain(load_chip("cortex-m4f"), COMPILER).compiler.version)
    print(f"{'':32} {'CMSIS-DSP':>9} {'zedloop':>11} {'error seen':>11} {'bound':>9}")
    figures = []
    for (arithmetic, chip), orders in CASES.items():
        for order, (theirs, goal) in orders.items():
            runs = [measure(arithmetic, chip, random_filter(order, seed)) for seed in SEEDS]
            counts, errors, bounds = zip(*runs, strict=True)
            name, spread = f"{arithmetic}, {chip}, order {order}", f"{min(counts)} to {max(counts)}"
            print(f"{name:32} {theirs:9} {spread:>11} {max(errors):11.1e} {max(bounds):9.1e}")
            figures.append((name, max(counts), goal))
    results = Results()
    for name, instructions, goal in figures:
        results.add(f"Instructions, {name}", instructions, at_most=goal)
    results.finish()


if __name__ == "__main__":
    main()
