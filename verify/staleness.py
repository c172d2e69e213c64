"""Whether the files in a folder are still what `generate` would write."""

import difflib
from collections.abc import Callable
from pathlib import Path

from zedloop.codegen.interface import Source
from zedloop.verify.equivalence import equivalent
from zedloop.verify.result import Result


def stale_diff(
    result: Result,
    deliver: Callable[[Source], dict[Path, str]],
    read: Callable[[Path], str | None],
) -> str:
    """What `generate` would change, or nothing if that is only another machine's rounding.

    Args:
        result: Holds the code that the design gives now.
        deliver: Gives every file that goes with a controller's source, by its path.
        read: Gives the text that is at a path now, or None if there is no file.
    """
    source, wanted = result.code.source, deliver(result.code.source)
    found = {path: read(path) for path in wanted}
    own = {p.name: text for p, text in found.items() if p.name in source.files and text is not None}
    if own != source.files and len(own) == len(source.files):
        committed = Source(source.interface, own)
        if equivalent(result, committed):
            # The harness holds a hash of the code, and the self-test its exact bits.
            wanted = deliver(committed)
    return "".join(_diff(path, found[path], text) for path, text in wanted.items())


def _diff(path: Path, found: str | None, wanted: str) -> str:
    lines = difflib.unified_diff(
        (found or "").splitlines(),
        wanted.splitlines(),
        f"{path} ({'missing' if found is None else 'as found'})",
        f"{path} (from the design)",
        lineterm="",
    )
    return "".join(f"{line}\n" for line in lines).encode(errors="replace").decode()
