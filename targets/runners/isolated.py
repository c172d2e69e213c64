"""The runner for C that zedloop did not write. It is used inside a child_process.Child."""

import cffi
import numpy as np
from numpy.typing import ArrayLike

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import DesignError, ToolError
from zedloop.targets.runners.child_process import Place, Pulse
from zedloop.targets.runners.host import HostRunner, load_library
from zedloop.targets.runners.runner import Entry
from zedloop.targets.toolchain.cache import CompileError, build
from zedloop.targets.toolchain.compilers import host_compiler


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
