"""Laying out a controller's files so that a build system takes the folder as it is."""

from zedloop.codegen.harness import harness_files
from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.codegen.self_test import Vectors, self_test_files
from zedloop.engine.errors import DesignError

# For each kind: the folder of the C files, and its own files, which are named as their templates.
KINDS = {
    "cmake": ("", ("CMakeLists.txt",)),
    "arduino": ("src/", ("library.properties",)),
    "platformio": ("src/", ("library.json",)),
    "zephyr": ("", ("zephyr/module.yml", "zephyr/CMakeLists.txt", "zephyr/Kconfig")),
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
