"""Whether the files in a folder are still what `generate` would write."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from zedloop.building import Built
from zedloop.codegen.interface import Source
from zedloop.formats.c_sources import read_code
from zedloop.verify.equivalence import equivalent


def stale_diff(built: Built, deliver: Callable[[Built], dict[Path, str]]) -> str:
    """What `generate` would change, or nothing if that is only another machine's rounding."""
    source, wanted = built.generated.source, deliver(built)
    found = {path: read_code(path) for path in wanted if path.exists()}
    own = {path.name: text for path, text in found.items() if path.name in source.files}
    if own != source.files and len(own) == len(source.files):
        committed = Source(source.interface, own)
        if equivalent(built, committed):
            # The harness holds a hash of the code, and the self-test its exact bits.
            wanted = deliver(replace(built, generated=replace(built.generated, source=committed)))
    return "".join(_diff(path, found.get(path), text) for path, text in wanted.items())


def _diff(path: Path, found: str | None, wanted: str) -> str:
    lines = difflib.unified_diff(
        (found or "").splitlines(),
        wanted.splitlines(),
        f"{path} ({'missing' if found is None else 'as found'})",
        f"{path} (from the design)",
        lineterm="",
    )
    return "".join(f"{line}\n" for line in lines).encode(errors="replace").decode()
