"""The data files that a design names."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from zedloop.engine.errors import DesignError
from zedloop.formats.text import read_bytes, shown

# TOML reads the \n of "data\new.csv" as a line feed. That escape and its like are undone.
_UNESCAPED = str.maketrans({"\n": "/n", "\t": "/t", "\r": "/r", "\f": "/f", "\b": "/b", "\\": "/"})


@dataclass(frozen=True, eq=False)
class Folder:
    """The design file's folder. Each file is read from the disk once.

    `compare` and `sweep` evaluate the models again, at other sample times or with other constants.
    They then see the same data, even on a worker that cannot reach the files.
    """

    path: Path
    _read: dict[str, tuple[Path, bytes]] = field(default_factory=dict)

    def read(self, name: str) -> tuple[Path, bytes]:
        """The path and the contents of the file that the design calls `name`."""
        if name not in self._read:
            path = locate(name, self.path)
            with inside(path):
                self._read[name] = path, read_bytes(path)
        return self._read[name]

    def copy(self) -> "Folder":
        """A folder that starts with the files read so far, and keeps later ones to itself."""
        return Folder(self.path, dict(self._read))


def locate(name: str, folder: Path) -> Path:
    """The file that a design names, found as Windows and macOS would find it."""
    plain, path = name.strip(" ").translate(_UNESCAPED), folder
    try:
        for part in Path(plain).parts:
            if not (path / part).exists() and path.is_dir():
                alike = [p.name for p in path.iterdir() if _folded(p.name) == _folded(part)]
                part = alike[0] if len(alike) == 1 else part
            path /= part
        if path.is_file():
            return path
    except (OSError, ValueError):
        pass
    remedy = "Give its path from the design file's folder."
    if PureWindowsPath(plain).drive:
        remedy += " A path with a drive holds on one machine only."
    raise DesignError(f"there is no file {shown(plain)}", remedy)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


@contextmanager
def inside(path: Path) -> Iterator[None]:
    """Errors raised inside name this data file."""
    try:
        yield
    except DesignError as error:
        error.cause = f"{path.name}: {error.cause}"
        raise
