"""Building C files into a product, which is cached under a hash of all that it depends on."""

import hashlib
import json
import os
import platform
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from zedloop.engine.errors import ToolError
from zedloop.targets.toolchain.compilers import Compiler, run_compiler

# This many lines of a compiler's error output go into the message.
COMPLAINT_LINES = 20


class CompileError(ToolError):
    """The compiler ran, and rejected the source."""


def cache_folder() -> Path:
    """ZEDLOOP_CACHE, else the user's cache folder; one for this process if that is read-only."""
    try:
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(
            os.environ.get("ZEDLOOP_CACHE") or Path(root or Path.home() / ".cache", "zedloop")
        ).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):
        pass
    return Path(_temporary_cache().name)


@cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="zedloop-", ignore_cleanup_errors=True)


def build(
    tool: Compiler, arguments: Sequence[str], files: Mapping[str, str], product: str, salt: str = ""
) -> Path:
    """Write the files to an empty folder, run the compiler there, and return the cached product.

    `arguments` name the sources and flags; `-o product` is added. `salt` is whatever else the
    product depends on. The product moves into the cache in one step, so parallel runs never see a
    part of one.
    """
    recipe = [platform.machine(), tool.command, tool.version, list(arguments), salt]
    digest = hashlib.sha256(json.dumps([recipe, sorted(files.items())]).encode()).hexdigest()[:32]
    cached = cache_folder() / f"{digest}-{product}"
    if cached.exists():
        return cached
    with tempfile.TemporaryDirectory(dir=cached.parent, prefix="building-") as scratch:
        for name, text in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_text(text, encoding="utf-8", errors="surrogateescape")
        done = run_compiler([*tool.command, *arguments, "-o", product], scratch)
        if done.returncode or not Path(scratch, product).exists():
            complaint = "\n".join(done.stderr.strip().splitlines()[:COMPLAINT_LINES])
            raise CompileError(f"{tool.version} failed:\n{complaint}")
        if not cached.exists():
            Path(scratch, product).replace(cached)
    return cached


def c_files(files: Mapping[str, str]) -> list[str]:
    # The leading ./ keeps a file's name from being read as a flag.
    return [f"./{name}" for name in files if name.endswith(".c")]
