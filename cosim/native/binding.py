"""The stepping loop's C, compiled for one shape, and the arrays and callbacks that it is given."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from numpy.typing import ArrayLike

from zedloop.engine.models.state_space import AnyArray, Array
from zedloop.targets.runners.host import load_library
from zedloop.targets.runners.runner import Runner

# No controller returns this status: it says that a Python callback has raised.
CALLBACK_FAILED = -(2**30)
_FOLDER = Path(__file__).parent
_SOURCES = ("loop.c", "loop.h", "algebra.h", "events.h")
# The plant may be stepped with fused operations; the controller is compiled apart, without. The C
# is written in vectors already, and the compiler's own would stall on its stores.
_FLAGS = ("-ffp-contract=fast", "-fno-tree-vectorize", "-fno-tree-slp-vectorize")
# Threads that filled the caches together would each declare the types, and these would not mix.
_LOADING = threading.Lock()
_TYPES = {"double": np.float64, "int64_t": np.int64, "uint8_t": np.uint8}


@cache
def _ffi() -> Any:
    ffi = cffi.FFI()
    ffi.cdef((_FOLDER / "loop.h").read_text("utf-8"))
    return ffi


@cache
def _item_type(field: str) -> str:
    return str(dict(_ffi().typeof("zedloop_loop").fields)[field].type.item.cname)


@cache
def _library(shape: tuple[tuple[str, int], ...]) -> Any:
    files = {name: (_FOLDER / name).read_text("utf-8") for name in _SOURCES}
    macros = [f"-D{name}={int(value)}" for name, value in shape]
    native = ["-march=native"] if _processor() else []
    return load_library(_ffi(), files, [*_FLAGS, *native, *macros], _processor())


@cache
def _processor() -> str:
    """What an x86 processor can do, where that is known: a cache may be shared between machines."""
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith("flags")), "")
    return ""


class NativeLoop:
    """A zedloop_loop, which keeps alive all that it points to."""

    def __init__(self, shape: dict[str, int]) -> None:
        with _LOADING:
            library = _library((*shape.items(), ("CALLBACK_FAILED", CALLBACK_FAILED)))
        self._run = library.zedloop_loop_run
        self.fields = _ffi().new("zedloop_loop *")
        self._kept: dict[str, object] = {}
        self._failures: list[BaseException] = []

    def give(self, name: str, values: ArrayLike) -> AnyArray:
        """Point a field at a copy of the values, which is returned."""
        kind = _item_type(name)
        self._kept[name] = array = np.array(values, dtype=_TYPES[kind], order="C")
        setattr(self.fields, name, _ffi().cast(f"{kind} *", array.ctypes.data))
        return array

    def forget(self, name: str) -> None:
        setattr(self.fields, name, _ffi().NULL)
        del self._kept[name]

    def connect(self, runner: Runner, inputs: int, parameters: int, outputs: int) -> None:
        self._kept["runner"] = runner
        if (entry := runner.entry()) is not None:
            self.fields.step = _ffi().cast(_ffi().typeof(self.fields.step), entry.step)
            self.fields.context = _ffi().cast("void *", entry.context)
            return

        def step(_: object, given: object, point: object, out: object) -> int:
            _view(out, outputs)[:], status = runner.step(
                _view(given, inputs), _view(point, parameters)
            )
            return status

        self._call_back("step", step, CALLBACK_FAILED)

    def integrate_with(
        self, advance: Callable[[float, float, Array, Array], Array], inputs: int, outputs: int
    ) -> None:
        def integrate(time: float, span: float, u: object, slope: object, y: object) -> int:
            _view(y, 2 * outputs)[:] = advance(time, span, _view(u, inputs), _view(slope, inputs))
            return 0

        self._call_back("integrate", integrate, -1)

    def _call_back(self, name: str, function: Callable[..., int], failed: int) -> None:
        # Held apart from self, so that no cycle keeps a finished run's arrays alive.
        failures = self._failures

        def keep(_: object, error: BaseException, __: object) -> None:
            failures.append(error)

        kind = _ffi().typeof(getattr(self.fields, name))
        self._kept[name] = callback = _ffi().callback(kind, function, error=failed, onerror=keep)
        setattr(self.fields, name, callback)

    def run(self, steps: int) -> bool:
        """Take these steps, and say whether the loop has stayed finite."""
        stopped = self._run(self.fields, steps)
        if self._failures:
            raise self._failures[0]
        return not stopped


def columns(*blocks: Array) -> Array:
    """Blocks of rows as the C holds a matrix: by columns, each block padded to whole quads."""
    starts = np.cumsum([0, *(-(-len(block) // 4) * 4 for block in blocks)])
    matrix = np.zeros((blocks[0].shape[1], starts[-1]))
    for start, block in zip(starts, blocks, strict=False):
        matrix[:, start : start + len(block)] = block.T
    return matrix


def _view(pointer: object, count: int) -> Array:
    return np.frombuffer(_ffi().buffer(pointer, 8 * count))
