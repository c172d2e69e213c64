"""Running C that zedloop did not write in a child process: it may crash, print or never return."""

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

import cffi
import numpy as np
from numpy.typing import ArrayLike

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import DesignError, ToolError, ZedloopError
from zedloop.targets.runners.host import HostRunner, load_library
from zedloop.targets.runners.runner import Entry
from zedloop.targets.toolchain.cache import CompileError, build
from zedloop.targets.toolchain.compilers import COMPILE_SECONDS, host_compiler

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


class WatchedRunner(HostRunner):
    """Reports each call to a Pulse, and loads the code anew for each run, as a chip's reset would.

    Static variables then start afresh, even those that NAME_init leaves alone.
    """

    def __init__(self, source: Source, pulse: Pulse) -> None:
        self._pulse, self._used = pulse, False
        self._ffi = cffi.FFI()
        self._ffi.cdef("int zedloop_watch_step(void *, void *, void *, void *);")
        # This comes first, so that a broken compiler is not blamed on the user's code.
        watch = render("adapters/watch.c", inside=Place.STEP.value, outside=Place.OURS.value)
        self._watcher = load_library(self._ffi, {"watch.c": watch})
        self._watch = np.zeros(3, np.uintp)
        _check_interface(source)
        # The host's adapter counts on the header for these types, and the user's may say `short`.
        header = f"{source.interface.name}.h"
        typed = {header: f"{source.files[header]}\n\n#include <stdint.h>\n"}
        self._source = Source(source.interface, source.files | typed)
        try:
            with pulse.at(Place.LOADING):
                super().__init__(self._source)
        except CompileError as error:
            raise rejected(error) from None
        except ToolError as error:
            remedy = "Define it in a .c file that is named like a header which the code includes."
            raise DesignError(error.cause, remedy, "--source") from None

    def restart(self) -> None:
        with self._pulse.at(Place.INIT):
            if self._used:
                self._ffi.dlclose(self._library)
                self._used = False
                super().__init__(self._source)  # which comes back here, with the new library
                return
            super().restart()
        own = super().entry()
        self._watch[:] = own.function, own.context, self._pulse.words.ctypes.data
        self._used = True

    def run(self, inputs: ArrayLike, parameters: ArrayLike = ()) -> tuple[Array, AnyArray]:
        with self._pulse.at(Place.STEP):
            return super().run(inputs, parameters)

    def entry(self) -> Entry:
        step = self._ffi.cast("uintptr_t", self._watcher.zedloop_watch_step)
        return Entry(int(step), self._watch.ctypes.data)


def rejected(error: CompileError, remedy: str = "Correct the code.") -> DesignError:
    """Code that does not compile is bad input: the compiler did its job."""
    return DesignError(f"the code does not compile: {error.cause}", remedy, "--source")


def _check_interface(source: Source) -> None:
    """C would only warn of a wrong type, and say nothing of a wrong size."""
    io = source.interface
    stem = io.name.removesuffix("_adapter")
    sizes = {
        f"{io.name}_{kind}".upper(): getattr(io, kind)
        for kind in ("inputs", "outputs", "parameters")
    }
    files = source.files | {
        "zedloop-contract.c": render("adapters/contract.c", interface=io, sizes=sizes)
    }
    try:
        build(host_compiler(), ["-std=gnu99", "-c", "zedloop-contract.c"], files, "contract.o")
    except CompileError as error:
        arguments = io.arguments(
            f"{io.name}_state *s",
            f"const {io.c_type} in[{io.inputs}]",
            f"const {io.c_type} p[{io.parameters}]",
            f"{io.c_type} out[{io.outputs}]",
        )
        raise rejected(
            error,
            f"The design needs a type {io.name}_state, void {io.name}_init({io.name}_state *s) and "
            f"int {io.name}_step({arguments}). Another interface takes a {stem}_adapter.c.",
        ) from None
