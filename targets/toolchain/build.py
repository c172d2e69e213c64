"""Running a C compiler, with its products cached by content."""

import hashlib
import importlib.util
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from zedloop.engine.errors import ToolError

# Long enough for zig to build a chip's runtime library on a busy machine.
COMPILE_SECONDS = 300
# Lines of a compiler's complaint that are passed on.
COMPLAINT_LINES = 20


class CompileError(ToolError):
    """The compiler ran, and rejected the source."""


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    version: str


def zig() -> Compiler | None:
    """The C compiler of the ziglang package, where that is installed."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        return None
    program = shutil.which("zig", path=Path(spec.origin).parent)
    return compiler((program, "cc") if program else (sys.executable, "-m", "ziglang", "cc"))


@cache
def compiler(command: tuple[str, ...]) -> Compiler:
    """The compiler that a command starts, with the first line of its --version."""
    done = _run([*command, "--version"], None)
    if done.returncode:
        raise ToolError(
            f"the C compiler `{shlex.join(command)}` does not run",
            "Name a gcc or clang that works.",
        )
    return Compiler(command, (done.stdout or done.stderr).strip().partition("\n")[0])


def host_compiler() -> Compiler:
    """CC if it is set, else the system's compiler, else ziglang."""
    if named := os.environ.get("CC", "").strip():
        words = [named] if shutil.which(named) else shlex.split(named, posix=os.name == "posix")
        return compiler(tuple(words))
    for name in ("cc", "gcc", "clang"):
        if program := shutil.which(name):
            return compiler((program,))
    if found := zig():
        return found
    raise ToolError(
        "no C compiler was found",
        "Install gcc or clang, set CC to one, or run `pip install ziglang`.",
    )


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
    return Path(_passing_cache().name)


@cache
def _passing_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="zedloop-", ignore_cleanup_errors=True)


def build(
    tool: Compiler, arguments: Sequence[str], files: Mapping[str, str], product: str, salt: str = ""
) -> Path:
    """Write the files to an empty folder, run the compiler there, and return the cached product.

    `arguments` name the sources and flags; `-o product` is added. `salt` is whatever else the
    product depends on. The product moves into the cache in one step, so parallel runs never see a
    part of one.
    """
    recipe = [
        tool.command,
        tool.version,
        list(arguments),
        sorted(files.items()),
        platform.machine(),
    ]
    digest = hashlib.sha256(json.dumps([recipe, salt]).encode()).hexdigest()[:32]
    cached = cache_folder() / f"{digest}-{product}"
    if cached.exists():
        return cached
    with tempfile.TemporaryDirectory(dir=cached.parent, prefix="building-") as scratch:
        for name, text in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_text(text, encoding="utf-8", errors="surrogateescape")
        done = _run([*tool.command, *arguments, "-o", product], scratch)
        if done.returncode or not Path(scratch, product).exists():
            complaint = "\n".join(done.stderr.strip().splitlines()[:COMPLAINT_LINES])
            raise CompileError(f"{tool.version} failed:\n{complaint}")
        if not cached.exists():
            Path(scratch, product).replace(cached)
    return cached


def _run(command: list[str], folder: str | None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMPILE_SECONDS,
        )
    except OSError as error:
        raise ToolError(
            f"the C compiler `{command[0]}` cannot be started ({error.strerror})",
            "Install it, or name another.",
        ) from None
    except subprocess.TimeoutExpired:
        raise ToolError(f"`{command[0]}` did not finish in {COMPILE_SECONDS} s") from None
