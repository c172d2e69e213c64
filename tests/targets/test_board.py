import os
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from support.controllers import hand_written, lag, lag_answers, noise
from support.qemu import board_program, running

from zedloop.codegen.harness import END, ESCAPE, Kind, identity
from zedloop.codegen.package import package
from zedloop.engine.errors import DesignError, ToolError
from zedloop.targets.runners.board import Board, frame, unframe

ONES, NONE = np.ones(2), np.zeros(0)
RUN = "c_harness_run(get, put);"
# For a board that must answer, on a machine that may be busy; and for one that never will.
PATIENT = {"TIMEOUT": 20, "GREETING_TIMEOUT": 20}
BRIEF = 0.3


def connect(source, port, **timeouts):
    with mock.patch.multiple("zedloop.targets.runners.board", **timeouts):
        return Board(source, port)


@contextmanager
def board(source, statement=RUN):
    program = board_program(package(source, harness=True), "c_harness.h", statement)
    with running(program) as (port, process), connect(source, port, **PATIENT) as runner:
        yield runner, port, process


class Line:
    """Stands between the runner and its port, and damages one byte of the next exchange."""

    def __init__(self, port, direction, index, damage):
        self.port, self.direction, self.index, self.damage = port, direction, index, damage

    def __getattr__(self, name):
        return getattr(self.port, name)

    def passed(self, direction, data):
        if direction != self.direction:
            return data
        at, self.index = self.index, self.index - len(data)
        return data[:at] + self.damage(data[at]) + data[at + 1 :] if 0 <= at < len(data) else data

    def write(self, data):
        return self.port.write(self.passed("to", data))

    def read(self, size):
        return self.passed("from", self.port.read(size))


@pytest.mark.parametrize(
    ("arithmetic", "parameters"), [("float32", 0), ("float64", 1), ("q31", 0), ("q15", 0)]
)
def test_a_board_computes_what_numpy_does(arithmetic, parameters):
    source = lag(arithmetic, parameters)
    inputs, schedule = noise(30), noise(30, parameters, seed=2)
    outputs, statuses = lag_answers(source, inputs, schedule)
    with board(source) as (runner, _, _):
        runner.step(ONES, np.ones(parameters))
        runner.restart()
        # The sequence numbers pass through both special bytes, or wrap around.
        runner._sequence = 250 if parameters else ESCAPE - 5
        found = [runner.step(*row) for row in zip(inputs, schedule, strict=True)]
    np.testing.assert_array_equal([y for y, _ in found], source.interface.from_raw(outputs))
    assert [status for _, status in found] == statuses.tolist()


@pytest.mark.parametrize("direction", ["to", "from"])
def test_a_damaged_byte_ends_the_run_and_the_board_serves_the_next(direction):
    damages = (
        lambda _: b"",
        lambda b: bytes([b ^ 4]),
        lambda _: bytes([END]),
        lambda b: bytes([b, 0]),
    )
    with board(lag()) as (first, port, _):
        expected = first.step(ONES, NONE)[0]
        first.close()
        for damage in (*damages, None):
            with connect(lag(), port, **PATIENT) as runner:
                np.testing.assert_array_equal(runner.step(ONES, NONE)[0], expected)
                if damage:
                    runner._port = Line(runner._port, direction, 5, damage)
                    with pytest.raises(ToolError, match=f"corrupted on its way {direction} the"):
                        runner.step(ONES, NONE)


@pytest.mark.parametrize("direction", ["to", "from"])
def test_a_dropped_end_of_frame_times_out(direction):
    source = hand_written("return 0;")
    with board(source) as (runner, _, _):
        runner._sequence, runner._timeout = 0, BRIEF
        sent = frame(Kind.STEP, 1, bytes(8)), frame(Kind.STEP | Kind.ANSWER, 1, bytes(12))
        last = len(sent[direction == "from"]) - 1
        runner._port = Line(runner._port, direction, last, lambda _: b"")
        with pytest.raises(ToolError, match="dropped"):
            runner.step(np.zeros(2), NONE)


def test_a_board_with_another_design_is_refused():
    other = lag()
    other.files["c.c"] = other.files["c.c"].replace("0.7", "0.8")
    with board(other) as (runner, port, _):
        runner.close()
        with pytest.raises(ToolError, match=f"other firmware.*{identity(other).hex()}"):
            connect(lag(), port, **PATIENT)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("", "did not answer within"),
        ("for (int i = 0; i < 8; i++) put(get());", "not those of zedloop's harness"),
        ("for (;;) put('a');", "not those of zedloop's harness"),
    ],
    ids=["silent", "echo", "chatter"],
)
def test_a_board_without_the_harness_is_refused(statement, words):
    with running(board_program({}, "stdint.h", "put(1);" + statement)) as (port, _):
        with os.fdopen(os.open(port, os.O_RDONLY | os.O_NOCTTY), "rb", buffering=0) as started:
            started.read(1)
        with pytest.raises(ToolError, match=words):
            connect(lag(), port, GREETING_TIMEOUT=1 if statement else BRIEF)


def test_boot_messages_are_passed_over():
    banner = 'get(); for (const char *c = "boot ~v1} ok\\r\\n"; *c; c++) put(*c);'
    with board(lag(), banner + RUN) as (runner, _, _):
        assert runner.step(ONES, NONE)[0][0] == np.float32(0.3)


def test_a_board_that_cannot_listen_while_it_speaks_gets_over_a_broken_frame():
    # A UART without a FIFO keeps the first byte that comes while it sends, and loses the rest.
    # Here that lasts some milliseconds, in the answer to a damaged frame.
    uart = """#include "c_harness.h"
#define HELD (*(volatile int *)0x20000000)
static uint8_t take(void) { int byte = HELD; HELD = 0; return byte ? byte : get(); }
static void give(uint8_t byte)
{
    for (volatile int i = 0; byte == 0x84 && i < 200000; i++) {
        if (UART[STATE] & 2) { int lost = 256 + get(); HELD = HELD ? HELD : lost; i = 0; }
    }
    put(byte);
}
"""
    files = {**package(lag(), harness=True), "uart.h": uart}
    program = board_program(files, "uart.h", "HELD = 257; c_harness_run(take, give);")
    with running(program) as (port, _), connect(lag(), port, **PATIENT) as runner:
        assert runner.step(ONES, NONE)[0][0] == np.float32(0.3)


@pytest.mark.parametrize("body", ['for (;;) __asm__("wfi");', "__builtin_trap();"])
def test_a_step_that_never_returns_times_out(body):
    with board(hand_written(body)) as (runner, _, _):
        runner._timeout = BRIEF
        with pytest.raises(ToolError, match="c_step does not return"):
            runner.step(ONES, NONE)


def test_a_reset_during_the_run_is_noticed():
    # Zero in the first input asks for a reset through AIRCR, and the board says when it is back.
    reset = "if (in[0] == 0) { *(volatile uint32_t *)0xE000ED0C = 0x05FA0004; for (;;) {} }"
    with board(hand_written(reset + "return 0;"), "put(0x7E);" + RUN) as (runner, _, _):
        runner._write(frame(Kind.STEP, 0, bytes(8)))
        while not runner._port.read(1):
            pass
        with pytest.raises(ToolError, match="was reset during the run"):
            runner.step(ONES, NONE)


def test_an_unplugged_board():
    with board(lag()) as (runner, _, process):
        runner.step(ONES, NONE)
        process.kill()
        process.wait()
        with pytest.raises(ToolError, match="unplugged"):
            runner.step(ONES, NONE)


def test_a_port_that_is_absent_or_busy(tmp_path, monkeypatch):
    with pytest.raises(ToolError, match=r"cannot be opened \(No such file"):
        Board(lag(), str(tmp_path / "ttyUSB0"))
    with pytest.raises(DesignError, match="--baud"):
        Board(lag(), str(tmp_path / "ttyUSB0"), baud=0)
    with board(lag()) as (_, port, _), pytest.raises(ToolError, match="cannot be opened"):
        Board(lag(), port)
    monkeypatch.setitem(sys.modules, "serial", None)
    with pytest.raises(ToolError, match=r"\[mcu\] extra"):
        Board(lag(), str(tmp_path / "ttyUSB0"))


def test_frames_carry_any_bytes_and_show_any_flipped_bit():
    payload = bytes([ESCAPE, END ^ 0x20, END, ESCAPE, ESCAPE ^ 0x20, 0, 255])
    inside = frame(3, 9, payload)[1:-1]
    assert END not in inside
    assert unframe(inside) == bytes([3, 9]) + payload
    for bit in range(8 * len(inside)):
        flipped = (int.from_bytes(inside, "big") ^ 1 << bit).to_bytes(len(inside), "big")
        assert unframe(flipped) is None
