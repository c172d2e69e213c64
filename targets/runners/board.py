"""Driving a controller on a real board over a serial port, one step at a time."""

import os
import time
import zlib
from contextlib import suppress
from itertools import cycle
from typing import Self

import numpy as np

from zedloop.codegen.harness import END, ESCAPE, FLIP, Kind, identity
from zedloop.codegen.interface import Source
from zedloop.engine.errors import DesignError, ToolError
from zedloop.engine.models.state_space import Array
from zedloop.targets.chips.chip import INSTALL_MCU
from zedloop.targets.runners.runner import Entry
from zedloop.targets.runners.simulated import raw_rows

# Seconds for an answer, beyond the time that the bytes take on the wire.
TIMEOUT = 1.0
# Opening the port resets an Arduino, whose boot loader then takes up to two seconds.
GREETING_TIMEOUT = 4.0
GREETING_INTERVAL = 0.2
# The longest that one read blocks, and so the precision of the time-outs.
POLL = 0.02
_CHECK_LINE = "Check the cable and the baud rate, and that nothing else uses the port."
_FLASH = "Generate with --harness, build, and flash the board again."


def frame(kind: int, sequence: int, payload: bytes = b"") -> bytes:
    body = bytes([kind, sequence]) + payload
    body += zlib.crc32(body).to_bytes(4, "little")
    for byte in (ESCAPE, END):
        body = body.replace(bytes([byte]), bytes([ESCAPE, byte ^ FLIP]))
    return bytes([END]) + body + bytes([END])


def unframe(escaped: bytes) -> bytes | None:
    """The kind, sequence number and payload of what came between two ENDs; None if damaged."""
    for byte in (END, ESCAPE):
        escaped = escaped.replace(bytes([ESCAPE, byte ^ FLIP]), bytes([byte]))
    body, checksum = escaped[:-4], escaped[-4:]
    return body if len(body) >= 2 and zlib.crc32(body).to_bytes(4, "little") == checksum else None


class Board:
    """A Runner on a board that runs the harness of `source`. Use it in a `with` block.

    Nothing is sent twice once the board has answered: a line that loses bytes ends the run.
    """

    def __init__(
        self,
        source: Source,
        port: str,
        baud: int = 115200,
        timeout: float = TIMEOUT,
        greeting_timeout: float = GREETING_TIMEOUT,
    ) -> None:
        try:
            import serial
        except ImportError:
            raise ToolError("driving a board needs pyserial", INSTALL_MCU) from None
        if not 0 < baud < 2**31:
            raise DesignError(f"{baud} is not a baud rate", "Give one such as 115200.", "--baud")
        io = self.interface = source.interface
        self._name, self._sequence, self._received, self._heard = port, 0, b"", 0
        # Ten bits to a byte, and every byte may need an escape.
        values = io.inputs + io.parameters + io.outputs
        self._on_wire = 20 * (20 + values * io.dtype.itemsize) / baud
        self._timeout = timeout + self._on_wire
        try:
            self._port = serial.Serial(
                port, baud, timeout=POLL, write_timeout=self._timeout, exclusive=True
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            raise ToolError(
                f"the port {port} cannot be opened ({os.strerror(number) if number else error})",
                "Plug the board in, close any terminal on it, and check the port's name and "
                "permissions.",
            ) from None
        try:
            self._greet(identity(source), greeting_timeout)
            self.restart()
        except BaseException:
            self.close()
            raise

    def restart(self) -> None:
        self._ask(Kind.INIT, b"", 0)

    def step(self, inputs: Array, parameters: Array) -> tuple[Array, int]:
        io = self.interface
        request = raw_rows(io, inputs, parameters).tobytes()
        answer = self._ask(Kind.STEP, request, 4 + io.outputs * io.dtype.itemsize)
        status = int.from_bytes(answer[:4], "little", signed=True)
        return io.from_raw(np.frombuffer(answer[4:], io.dtype)), status

    def entry(self) -> Entry | None:
        return None

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _greet(self, expected: bytes, patience: float) -> None:
        """Call until the board answers, past boot messages and what an earlier run left."""
        deadline = time.monotonic() + patience
        # A lone END closes a broken frame. The board's complaint about that would otherwise go out
        # while the greeting comes in, and break it too on a UART without a FIFO, for ever.
        calls = cycle([frame(Kind.HELLO, 0), bytes([END])])
        while (now := time.monotonic()) < deadline:
            self._write(next(calls))
            until = min(deadline, now + GREETING_INTERVAL + self._on_wire)
            while (escaped := self._next_frame(until)) is not None:
                body = unframe(escaped)
                if body and body[0] == Kind.HELLO | Kind.ANSWER:
                    self._check_identity(body[2:], expected)
                    return
        if self._heard:
            raise ToolError(
                f"the board on {self._name} sends bytes, but not those of zedloop's harness",
                f"It runs other firmware, or at another baud rate. {_FLASH}",
            )
        raise ToolError(
            f"the board on {self._name} did not answer within {patience:g} s",
            "Check that it has power and runs the harness, at this baud rate.",
        )

    def _check_identity(self, answer: bytes, expected: bytes) -> None:
        found, width = answer[:-1], answer[-1:]
        if found != expected:
            raise ToolError(
                f"the board on {self._name} runs other firmware: its design is {found.hex()}, "
                f"and this one is {expected.hex()}",
                _FLASH,
            )
        if width[0] != self.interface.dtype.itemsize:
            raise ToolError(
                f"`{self.interface.c_type}` has {8 * width[0]} bits on the board on {self._name}",
                "Use float32, q31 or q15.",
            )

    def _ask(self, kind: Kind, payload: bytes, size: int) -> bytes:
        self._send(kind, payload)
        deadline = time.monotonic() + self._timeout
        while (escaped := self._next_frame(deadline)) is not None:
            body = unframe(escaped)
            if body is None:
                raise self._damaged("from")
            if body[0] == Kind.HELLO | Kind.ANSWER:
                continue  # A slow board answers every one of the greetings.
            if body[0] == Kind.DAMAGED | Kind.ANSWER:
                raise self._damaged("to")
            if body[0] == Kind.NOT_STARTED | Kind.ANSWER:
                raise ToolError(
                    f"the board on {self._name} was reset during the run",
                    "Check its power supply and its watchdog.",
                )
            if body[:2] != bytes([kind | Kind.ANSWER, self._sequence]) or len(body) != 2 + size:
                raise ToolError(f"the board on {self._name} answered out of turn", _CHECK_LINE)
            return body[2:]
        if self._received:
            raise self._damaged("from")
        raise ToolError(
            f"the board on {self._name} did not answer within {self._timeout:.2g} s",
            f"It has crashed, {self.interface.name}_{kind.name.lower()} does not return, or a "
            f"byte was dropped. {_CHECK_LINE}",
        )

    def _damaged(self, direction: str) -> ToolError:
        return ToolError(
            f"a byte was dropped or corrupted on its way {direction} the board on {self._name}",
            _CHECK_LINE,
        )

    def _lost(self) -> ToolError:
        return ToolError(
            f"the board on {self._name} was unplugged, or its port failed", _CHECK_LINE
        )

    def _send(self, kind: Kind, payload: bytes) -> None:
        self._sequence = (self._sequence + 1) % 256
        self._write(frame(kind, self._sequence, payload))

    def _write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError:
            raise self._lost() from None

    def _next_frame(self, deadline: float) -> bytes | None:
        """What came before the next END, or None at the deadline."""
        end = bytes([END])
        while time.monotonic() < deadline:
            self._received = self._received.lstrip(end)
            if end in self._received:
                escaped, _, self._received = self._received.partition(end)
                return escaped
            try:
                more = self._port.read(self._port.in_waiting or 1)
            except OSError:
                raise self._lost() from None
            self._received += more
            self._heard += len(more)
        return None
