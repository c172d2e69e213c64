import ctypes
from dataclasses import replace

import numpy as np
import pytest
from support.controllers import hand_written, lag, lag_answers, noise
from support.tools import need

from zedloop.engine.errors import ToolError
from zedloop.targets.chips.chip import chip_names, load_chip
from zedloop.targets.measure import emulate, first_difference, measure
from zedloop.targets.runners.emulators.emulator import ChipFault, StepCost
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.runner import raw_rows
from zedloop.targets.toolchain.firmware import build_firmware

NONE = np.zeros(0)
EMULATORS = "zedloop.targets.runners.emulators"


def built(source, chip, **options):
    if chip == "atmega328p":
        need("avr-gcc", "simavr")
    return build_firmware(source, load_chip(chip) if isinstance(chip, str) else chip, **options)


def one_step(source, chip, **options):
    with emulate(built(source, chip, **options)) as runner:
        return runner.step(np.ones(2), NONE), runner.cost


def assembly(text):
    """A controller whose step is exactly these instructions."""
    lines = "".join(f"{line.strip()}\\n" for line in text.split(";"))
    source = hand_written("return 0;", "q31")
    code = f"""#include "c.h"
void c_init(c_state *s) {{ (void)s; }}
__attribute__((naked)) c_status c_step(c_state *s, const T *in, T *out) {{ __asm__("{lines}"); }}
"""
    return replace(source, files={**source.files, "c.c": code})


@pytest.mark.parametrize(
    ("chip", "arithmetic", "parameters"),
    [
        # Each architecture, width and number of arguments; test_bit_identity.py has every chip.
        ("cortex-m0plus", "q15", 0),
        ("cortex-m4f", "float32", 1),
        ("cortex-m7", "float64", 0),
        ("rv32imac", "q31", 0),
        ("rv32imac", "float64", 1),
        ("rv32imfc", "float32", 0),
        ("atmega328p", "float32", 1),
        ("atmega328p", "q15", 0),
    ],
)
def test_outputs_are_those_of_numpy_to_the_bit(chip, arithmetic, parameters):
    source = lag(arithmetic, parameters)
    inputs = noise()
    run = measure(built(source, chip), inputs, noise(columns=1, seed=2))
    outputs, statuses = lag_answers(source, run.inputs, run.parameters)
    np.testing.assert_array_equal(run.inputs[: len(inputs)], inputs)
    np.testing.assert_array_equal(run.outputs, outputs, strict=True)
    np.testing.assert_array_equal(run.statuses, statuses)


@pytest.mark.parametrize(
    ("chip", "text", "cost"),
    [
        # The move that the IT block skips counts, as does a frame freed within its block.
        (
            "cortex-m4f",
            "push {r4, lr}; sub sp, #40; movs r0, #5; 1: subs r0, #1; bne 1b;"
            "ite ne; movne r0, #1; moveq.w r0, #0; add sp, #40; pop {r4, pc}",
            StepCost(3 + 2 * 5 + 5, 48),
        ),
        (
            "cortex-m0plus",
            "push {r4, lr}; bl 1f; movs r0, #0; pop {r4, pc}; 1: push {r5}; pop {r5}; bx lr",
            StepCost(7, 12),
        ),
        (
            "rv32imfc",
            "addi sp, sp, -2000; li a0, 5; 1: addi a0, a0, -1; bnez a0, 1b; addi sp, sp, 2000; ret",
            StepCost(2 + 2 * 5 + 2, 2000),
        ),
        # Cycles from the instruction set manual: push, pop, mul and a taken branch 2, ret 4.
        (
            "atmega328p",
            "push r28; ldi r24, 5; 1: dec r24; brne 1b; mul r24, r24; clr r25; pop r28; ret",
            StepCost(2 + 2 * 5 + 4, 3, cycles=2 + 1 + 5 + (4 * 2 + 1) + 2 + 1 + 2 + 4),
        ),
    ],
)
def test_costs_are_those_counted_by_hand(chip, text, cost):
    (_, status), found = one_step(assembly(text), chip)
    assert (status, found) == (0, cost)


@pytest.mark.parametrize("size", [250, 256, 300])
def test_a_half_written_avr_stack_pointer_is_not_taken_for_a_frame(size):
    body = f"volatile char a[{size}]; a[0] = 1; return a[0];"
    _, cost = one_step(hand_written(body, "q15"), "atmega328p")
    # The return address and the saved frame pointer.
    assert cost.stack == size + 4


SLOW = "for (volatile int i = 0; i < 100; i++) {}"


@pytest.mark.parametrize(
    ("arithmetic", "condition"),
    [
        ("float32", "in[1] != in[1]"),
        ("float32", "in[0] < -__FLT_MAX__"),
        ("float32", "in[0] > 500 && in[0] < 1e9 && in[1] < -500"),
        ("float32", "in[1] != 0 && in[1] * in[1] == 0"),
        ("float32", "p[0] < -10"),
        ("float32", "p[0] != p[0]"),
        ("q15", "in[1] == -32768"),
        ("q31", "in[0] == INT32_MAX"),
    ],
)
def test_probes_find_the_paths_that_the_recording_missed(arithmetic, condition):
    source = hand_written(
        f"if ({condition}) {{ {SLOW} }} return 0;", arithmetic, int("p[" in condition)
    )
    firmware, recorded = built(source, "cortex-m4f"), (noise() / 10, noise(columns=1))
    with emulate(firmware) as chip:
        chip.run(raw_rows(source.interface, *recorded))
    assert chip.cost.instructions < 100 < 300 < measure(firmware, *recorded).cost.instructions


def test_differences_of_one_bit_of_a_sign_of_zero_and_of_status_are_found():
    def source(change):
        body = f"out[0] = in[0]; out[1] = 0; if (++s->x[0] == 7) {{ {change} }} return 0;"
        return hand_written(body)

    run = measure(built(source(""), "cortex-m4f"), np.ones((10, 2)))
    assert np.isnan(run.outputs).any()
    for change, row in [
        ("", None),
        ("out[0] = 1.0000001f;", 6),
        ("out[1] = -0.0f;", 6),
        ('out[1] = __builtin_nanf("");', 6),
        ("return 1;", 6),
    ]:
        assert first_difference(run, HostRunner(source(change))) == row


@pytest.mark.parametrize("chip", ["cortex-m4f", "atmega328p"])
def test_restart_clears_the_state_and_an_unset_state_is_not_zero(chip):
    source = hand_written("out[0] = ++s->x[0]; out[1] = s->x[1]; return -2;", init="s->x[0] = 0;")
    with emulate(built(source, chip)) as runner:
        runner.step(np.ones(2), NONE)
        assert runner.step(np.ones(2), NONE)[0][0] == 2
        runner.restart()
        outputs, status = runner.step(np.ones(2), NONE)
    assert (outputs[0], status) == (1, -2)
    assert outputs[1] != 0


@pytest.mark.parametrize("chip", ["cortex-m4f", "atmega328p"])
@pytest.mark.parametrize("arithmetic", ["float32", "q15"])
def test_an_unwritten_output_is_as_on_the_host(chip, arithmetic):
    source = hand_written("if (in[0] > 0) { out[0] = 1; } return 0;", arithmetic)
    assert first_difference(measure(built(source, chip), noise()), HostRunner(source)) is None


def through_entry(runner, inputs, parameters):
    entry, outputs = runner.entry(), np.zeros(2)
    step = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)(entry.function)
    status = step(entry.context, inputs.ctypes.data, parameters.ctypes.data, outputs.ctypes.data)
    return outputs, status


@pytest.mark.parametrize("arithmetic", ["float32", "float64", "q31", "q15"])
def test_the_native_entry_converts_as_the_interface_does(arithmetic):
    source = hand_written("out[0] = in[0]; out[1] = in[1]; return p[0];", arithmetic, 1)
    io = source.interface
    halves = np.outer([0.5, 1.5, -2.5], io.input_scales or (1, 1))
    inputs = np.vstack([noise(20), halves, [[np.nan, np.inf], [-1e300, 1e300]]])
    with emulate(built(source, "cortex-m7")) as runner, np.errstate(over="ignore"):
        for row in inputs:
            outputs, status = through_entry(runner, row, np.array([7.0]))
            np.testing.assert_array_equal(outputs, io.from_raw(io.to_raw(row)))
            assert status == 7


def test_a_fault_behind_the_native_entry_cannot_go_unnoticed():
    runner = emulate(built(hand_written("__builtin_trap();"), "cortex-m4f"))
    outputs, status = through_entry(runner, np.ones(2), NONE)
    assert np.isnan(outputs).all()
    assert status != 0
    for use in (runner.restart, runner.close, lambda: runner.cost):
        with pytest.raises(ChipFault, match="illegal instruction"):
            use()


@pytest.mark.parametrize("chip", ["cortex-m4f", "rv32imfc", "atmega328p"])
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("for (;;) { *(volatile T *)out = 1; }", "c_step did not return within"),
        ("*(volatile T *)0x7000 = 1; return 0;", "c_step reached for memory"),
        ("return ((int (*)(void))(uintptr_t)s->x[0])();", "c_step reached for memory"),
        ("volatile char a[99]; a[0] = 1; return a[0] ? c_step(s, in, out) + a[0] : 0;", "overflow"),
    ],
)
def test_runaway_code_ends_with_an_error(chip, body, words, monkeypatch):
    # One chip shows that the real limit is reached soon enough.
    if chip != "cortex-m4f":
        monkeypatch.setattr(f"{EMULATORS}.emulator.INSTRUCTION_LIMIT", 200_000)
    with pytest.raises(ChipFault, match=f"on {chip}, .*{words}"):
        one_step(hand_written(body, "q15"), chip)


@pytest.mark.parametrize(
    "access", ["out[2] = 1", "out[0] = in[2]", "*(T *)in = 1", "s[1].x[0] = 1"]
)
def test_the_first_value_past_an_argument_is_out_of_bounds(access):
    with pytest.raises(ChipFault, match="reached for memory"):
        one_step(hand_written(f"{access}; return 0;"), "cortex-m4f")


def test_a_fault_in_init_names_init():
    with pytest.raises(ChipFault, match="c_init met an illegal instruction"):
        one_step(hand_written("return 0;", init="__builtin_trap();"), "cortex-m4f")


# Each instruction as its bits, with a chip that has it and one that does not.
@pytest.mark.parametrize(
    ("bits", "has", "lacks"),
    [
        (".inst.w 0xfb90f0f1", "cortex-m3", "cortex-m0plus"),  # sdiv
        (".inst.w 0xfb20f001", "cortex-m4f", "cortex-m3"),  # smuad
        (".inst.w 0xee300a00", "cortex-m4f", "cortex-m3"),  # vadd.f32
        (".inst.w 0xee300b00", "cortex-m7", "cortex-m4f"),  # vadd.f64
        (".inst.w 0xeeb70ac0", "cortex-m7", "cortex-m33"),  # vcvt.f64.f32
        (".inst.w 0xfe800a00", "cortex-m33", "cortex-m4f"),  # vmaxnm.f32
        (".word 0x00007053", "rv32imfc", "rv32imac"),  # fadd.s
        (".word 0x0006202f", "rv32imac", "rv32imfc"),  # amoadd.w
        (".word 0x02007053", "rv32imafdc", "rv32imfc"),  # fadd.d
        (".word 0x02000033", "rv32imac", "rv32iac"),  # mul
    ],
)
def test_an_instruction_is_illegal_exactly_where_the_chip_lacks_it(bits, has, lacks):
    def chip(name):
        return name if name in chip_names() else replace(load_chip("rv32imac"), emulator=name)

    source = assembly(f"{bits}; {'bx lr' if 'cortex' in has else 'ret'}")
    assert one_step(source, chip(has))[1].instructions == 2
    with pytest.raises(ChipFault, match="illegal instruction"):
        one_step(source, chip(lacks))


@pytest.mark.parametrize(
    ("chip", "text", "words"),
    [
        ("atmega328p", ".word 0x0001; ret", "illegal instruction"),
        ("atmega328p", "sei; sleep; ret", "sleep"),
        ("cortex-m4f", "wfi; bx lr", "sleep"),
        ("cortex-m4f", "svc 0; bx lr", "trap"),
        ("rv32imac", "ecall; ret", "trap"),
    ],
)
def test_traps_and_sleep_end_with_an_error(chip, text, words):
    with pytest.raises(ChipFault, match=words):
        one_step(assembly(text), chip)


def test_flags_for_a_larger_chip_are_caught():
    need("arm-none-eabi-gcc")
    with pytest.raises(ChipFault, match="illegal instruction"):
        one_step(lag(), "cortex-m0plus", compiler="arm-none-eabi-gcc", flags=["-mcpu=cortex-m4"])


def test_a_part_that_simavr_lacks_is_no_fault_of_the_code():
    need("avr-gcc", "simavr")
    with pytest.raises(ToolError, match="simavr lacks this part") as caught:
        one_step(lag(), replace(load_chip("atmega328p"), emulator="atnothing"))
    assert not isinstance(caught.value, ChipFault)
