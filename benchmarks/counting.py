"""Counting a step's instructions on an emulated chip, for the benchmarks of generated code."""

import numpy as np
from scipy import signal

from zedloop.targets.chips.chip import load_chip
from zedloop.targets.measure import emulate
from zedloop.targets.runners.runner import raw_rows
from zedloop.targets.toolchain.firmware import build_firmware

# It gets -O2 -fno-math-errno from the firmware build.
COMPILER = "arm-none-eabi-gcc"
SAMPLES = 500


def run_on(chip, source, inputs, flags=()):
    """The real outputs for these rows, and the most instructions that one of them took."""
    with emulate(build_firmware(source, load_chip(chip), COMPILER, flags)) as emulator:
        outputs, _ = emulator.run(raw_rows(source.interface, inputs, None))
        return source.interface.from_raw(outputs), emulator.cost.instructions


def count(chip, source, matrices, flags=(), tolerance=1e-5, size=1.0):
    """The most instructions in a step on noise within `size`, for code that computes A, B, C, D.

    A count means nothing if the answers are wrong, so they are compared with scipy's.
    """
    inputs = np.random.default_rng(0).uniform(-size, size, (SAMPLES, source.interface.inputs))
    outputs, instructions = run_on(chip, source, inputs, flags)
    expected = signal.dlsim((*matrices, 1), inputs)[1]
    error = np.abs(outputs - expected).max() / np.abs(expected).max()
    if not error <= tolerance:
        raise SystemExit(f"{source.interface.name} on {chip} is off by {error:.1e} of its peak")
    return instructions


def random_filter(order, seed):
    """Zeros, poles and gain of a low-pass filter in which no coefficient is 0 or 1.

    Even seeds have Butterworth poles; odd ones turn the last pair into two real poles.
    """
    rng = np.random.default_rng([order, seed])
    sections = signal.butter(order, rng.uniform(0.2, 0.45) if seed else 0.3, output="sos")
    sections[:, :3] *= rng.uniform(0.8, 1.2, (order // 2, 3))
    if seed % 2:
        sections[-1, 3:] = np.poly([rng.uniform(0.5, 0.9), rng.uniform(-0.4, 0.3)])
    return signal.sos2zpk(sections)


def random_state_space(states, inputs, outputs, seed):
    """Dense A, B, C, D with poles of radius 0.5 to 0.95: complex, but half real for odd seeds."""
    rng = np.random.default_rng([states, seed])
    A = np.zeros((states, states))
    for i in range(0, states, 2):
        radius, angle = rng.uniform(0.5, 0.95), rng.uniform(0.2, 2.9)
        c, s = radius * np.cos(angle), radius * np.sin(angle)
        real = seed % 2 and i % 4
        A[i : i + 2, i : i + 2] = (
            np.diag([radius, -rng.uniform(0.5, 0.95)]) if real else [[c, s], [-s, c]]
        )
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    shapes = ((states, inputs), (outputs, states), (outputs, inputs))
    return Q @ A @ Q.T, *(rng.normal(size=shape) for shape in shapes)
