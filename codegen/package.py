"""Laying out a controller's files, and its self-test, so that a build system takes them.

The self-test runs known vectors, which shows that a build for a board computes the same bits.
"""

from dataclasses import dataclass

import numpy as np

from zedloop.codegen.harness import harness_files
from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.arrays import AnyArray
from zedloop.engine.errors import DesignError

# Above these bits, without the sign, a float is a NaN.
_INFINITY = {"float32": 0x7F80_0000, "float64": 0x7FF0_0000_0000_0000}
# For each kind: the folder of the C files, and its own files, which are named as their templates.
KINDS = {
    "cmake": ("", ("CMakeLists.txt",)),
    "arduino": ("src/", ("library.properties",)),
    "platformio": ("src/", ("library.json",)),
    "zephyr": ("", ("zephyr/module.yml", "zephyr/CMakeLists.txt", "zephyr/Kconfig")),
}


@dataclass(frozen=True)
class Vectors:
    """One run from NAME_init, a row for each step, in the controller's own C type."""

    inputs: AnyArray
    outputs: AnyArray
    parameters: AnyArray
    statuses: AnyArray


def self_test_files(source: Source, vectors: Vectors) -> dict[str, str]:
    """NAME_self_test.h and NAME_self_test.c."""
    io, size = source.interface, source.interface.dtype.itemsize
    unsigned = f"<u{size}"
    table = np.hstack([vectors.inputs, vectors.parameters, vectors.outputs]).view(unsigned)
    table = np.column_stack([table, vectors.statuses.astype(np.int64).astype(unsigned)])
    infinity = _INFINITY.get(io.arithmetic)
    values = {
        "interface": io,
        "name": io.name,
        "bits": 8 * size,
        "rows": [[f"0x{word:0{2 * size}X}u" for word in row] for row in table.tolist()],
        "infinity": infinity and f"0x{infinity:X}u",
        "magnitude": f"0x{2 ** (8 * size - 1) - 1:X}u",
    }
    return {
        f"{io.name}_{part}": render(f"packages/{part}", **values)
        for part in ("self_test.h", "self_test.c")
    }


def package(
    source: Source, kind: str | None = None, harness: bool = False, vectors: Vectors | None = None
) -> dict[str, str]:
    """Every file to deliver, the controller's own included, by its relative path.

    Without a `kind` there are only the C files. `vectors` bring the self-test.
    """
    if kind is not None and kind not in KINDS:
        raise DesignError(
            f"there is no package {kind!r}", f"Choose one of {', '.join(KINDS)}.", "--package"
        )
    name = source.interface.name
    extras = {
        "harness": harness_files(source) if harness else {},
        "self_test": self_test_files(source, vectors) if vectors is not None else {},
    }
    folder, own = KINDS[kind] if kind else ("", ())
    code = source.files | extras["harness"] | extras["self_test"]
    values = {
        "name": name,
        "sources": sorted(path for path in source.files if path.endswith(".c")),
        "extras": [extra for extra, files in extras.items() if files],
    }
    files = {folder + path: text for path, text in code.items()}
    files |= {path: render(f"packages/{path}", **values) for path in own}
    if kind == "arduino":
        for extra in values["extras"]:
            files[f"examples/{extra}/{extra}.ino"] = render(f"packages/{extra}.ino", name=name)
    return files
