"""A child process for C that may crash, exit, print or never return."""

import ctypes
import faulthandler
import mmap
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn, Self

import numpy as np

from zedloop.engine.errors import ToolError, ZedloopError
from zedloop.targets.toolchain.compilers import COMPILE_SECONDS

# The code is stuck if it holds the processor for this many seconds and returns fewer times than
# this. No controller takes milliseconds for a step on a computer, unless it waits for something.
PATIENCE, LEAST_CALLS = 5.0, 1000
# The seconds between two checks on the child, and those that it gets to clear up when interrupted.
POLL, CLEARING_UP = 0.05, 2.0
# Of what the code prints, this many of the last bytes are kept.
KEPT_BYTES = 300


class Place(IntEnum):
    """Whose code the child is running."""

    OURS = 0
    LOADING = 1
    INIT = 2
    STEP = 3


class CodeFailure(ZedloopError):
    """The user's C crashed, exited or got stuck."""


class Pulse:
    """A heartbeat in shared memory: the child's Place, and its count of finished calls."""

    def __init__(self) -> None:
        self.words = np.frombuffer(mmap.mmap(-1, 16), np.int64)

    @property
    def place(self) -> int:
        return int(self.words[0])

    @property
    def calls(self) -> int:
        return int(self.words[1])

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        former, self.words[0] = self.words[0], place
        try:
            yield
        finally:
            self.words[0] = former
            self.words[1] += 1


class Child:
    """Answers each `call` with `serve(pulse, *arguments)`, run in a fork of this process.

    A fork, since a design may hold functions that cannot be sent to a new interpreter. `name` is
    the prefix of the C functions, for messages. Use it in a `with` block.
    """

    def __init__(self, name: str, serve: Callable[..., Any]) -> None:
        if not hasattr(os, "fork"):
            raise ToolError("your own C cannot be run safely here", "Use Linux, macOS or WSL.")
        self._name, self._pulse, self._printed = name, Pulse(), b""
        self._ending: int | None = None
        (asked, self._ask), (self._answers, answer) = Pipe(False), Pipe(False)
        (self._output, output), (lifeline, self._lifeline) = Pipe(False), Pipe(False)
        with warnings.catch_warnings():
            # Python warns of other threads, such as a progress bar's. The child needs none.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if not self._pid:
            try:
                self._close_pipes()
                _detach(output, lifeline)
                _serve(lambda *arguments: serve(self._pulse, *arguments), asked, answer)
            finally:
                os._exit(0)
        for end in (asked, answer, output, lifeline):
            end.close()

    @property
    def printed(self) -> str:
        """The last line that the code printed."""
        return self._printed.decode(errors="replace").strip().rpartition("\n")[2]

    def call(self, *arguments: Any) -> Any:
        if self._ending is not None:
            raise CodeFailure(f"the code of {self._name} has already failed")
        with suppress(BrokenPipeError):
            self._ask.send(arguments)
        self._await_answer()
        try:
            result, error = self._answers.recv()
        except (EOFError, OSError):
            self._fail(self._how_it_ended())
        self._listen(0)
        if error is not None:
            raise error
        return result

    def _await_answer(self) -> None:
        asked = since = time.monotonic()
        before = self._pulse.calls
        while not self._listen(POLL):
            place, calls = self._pulse.place, self._pulse.calls - before
            compiling = place == Place.LOADING and time.monotonic() - asked < COMPILE_SECONDS
            if place == Place.OURS or compiling or calls >= LEAST_CALLS:
                since, before = time.monotonic(), self._pulse.calls
            elif time.monotonic() - since > PATIENCE:
                self._fail(f"never returned, or all but stopped, for {PATIENCE:g} s")

    def _listen(self, seconds: float) -> bool:
        """Whether an answer is waiting. Meanwhile the code's output is drained."""
        ready = wait([self._answers, self._output], seconds)
        if self._output in ready:
            self._printed = (self._printed + os.read(self._output.fileno(), 1 << 16))[-KEPT_BYTES:]
        return self._answers in ready

    def _how_it_ended(self) -> str:
        self._listen(0)
        status = self._stop()
        if status >= 0:
            return f"called exit({status})"
        return f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"

    def _fail(self, what: str) -> NoReturn:
        place = Place(self._pulse.place)
        self._stop()
        called = place in (Place.INIT, Place.STEP)
        who = f"{self._name}_{place.name.lower()}" if called else f"The code of {self._name}"
        last = f", after printing {self.printed!r}" if self.printed else ""
        raise CodeFailure(f"{who} {what}{last}")

    def _stop(self) -> int:
        """End the child and all that it started, and give its exit status."""
        if self._ending is None:
            for kill in (os.killpg, os.kill):  # it may not have made its group yet
                with suppress(ProcessLookupError, PermissionError):
                    kill(self._pid, signal.SIGKILL)
            self._ending = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return self._ending

    def _close_pipes(self) -> None:
        for end in (self._ask, self._answers, self._output, self._lifeline):
            end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            ours = self._pulse.place in (Place.OURS, Place.LOADING)
            if kind is KeyboardInterrupt and self._ending is None and ours:
                # A compiler that is under way then leaves no scratch files.
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._pid, signal.SIGINT)
                wait([self._answers], CLEARING_UP)
        finally:
            self._stop()
            self._close_pipes()


def _detach(output: Connection, lifeline: Connection) -> None:
    import resource

    os.setpgid(0, 0)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream in (1, 2):
        os.dup2(output.fileno(), stream)

    def end_with_parent() -> None:
        wait([lifeline])
        os.killpg(0, signal.SIGKILL)

    # However the parent ends, its end of the pipe closes.
    threading.Thread(target=end_with_parent, daemon=True).start()


def _serve(serve: Callable[..., Any], asked: Connection, answer: Connection) -> None:
    library = ctypes.CDLL(None)
    while True:
        arguments = asked.recv()
        try:
            reply: tuple[Any, Exception | None] = (serve(*arguments), None)
        except Exception as error:
            if not isinstance(error, ZedloopError):
                error.add_note(traceback.format_exc())
            reply = (None, error)
        library.fflush(None)
        answer.send(reply)
