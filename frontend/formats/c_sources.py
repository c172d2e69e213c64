"""The user's own C, gathered from a folder with all that it includes."""

import posixpath
import re
from pathlib import Path

from zedloop.codegen.implementation import OwnCode
from zedloop.engine.errors import DesignError

# A comment is matched too, so that an #include inside one is passed over.
_INCLUDE = re.compile(
    r'/\*.*?\*/|//[^\n]*|^([ \t]*#[ \t]*include[ \t]*")([^"\n]+)"|"(?:\\.|[^"\\\n])*"',
    re.DOTALL | re.MULTILINE,
)
# Where a header is looked for, from the source folder, if it is not beside the including file.
_SEARCHED = (".", "include", "../include")


def read_code(path: Path) -> str:
    """A file's text, whatever its comments' encoding, and whatever line ends git gave it."""
    try:
        return path.read_text("utf-8-sig", "surrogateescape")
    except OSError as error:
        raise DesignError(f"{path} cannot be read ({error.strerror})", "Check the path.") from None


def read_own_code(folder: Path, name: str) -> OwnCode:
    """NAME_adapter.c if it is there, else NAME.h and NAME.c; and the files that they need."""
    found = _Gathering(folder)
    if (adapter := folder / f"{name}_adapter.c").is_file():
        # The runners include NAME.h exactly once, so the adapter can serve as that header.
        files = found.files({adapter: f"{name}_adapter.h"})
        files[f"{name}_adapter.h"] = f'#line 1 "{adapter.name}"\n' + files[f"{name}_adapter.h"]
        return OwnCode(str(folder), f"{name}_adapter", files)
    roots = {}
    for file in (f"{name}.h", f"{name}.c"):
        if (path := found.find(file, folder)) is None:
            raise DesignError(
                f"there is no {file} in {folder}",
                f"Name the folder of {name}.c and {name}.h, or put a {name}_adapter.c there.",
                "--source",
            )
        roots[path] = file
    return OwnCode(str(folder), name, found.files(roots))


class _Gathering:
    """Collects the files. They are built in an empty folder, so each gets a name inside it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.included: set[Path] = set()

    def find(self, name: str, beside: Path) -> Path | None:
        places = (beside, *(self.folder / each for each in _SEARCHED))
        return next(((p / name).resolve() for p in places if (p / name).is_file()), None)

    def files(self, roots: dict[Path, str]) -> dict[str, str]:
        names = {path.resolve(): name for path, name in roots.items()}
        texts: dict[Path, str] = {}
        pending = list(names)
        while pending:
            if (path := pending.pop(0)) not in texts:
                texts[path] = read_code(path)
                pending += self._needs(path, texts[path])
        for number, path in enumerate(texts):
            inside = path.is_relative_to(self.folder)
            name = path.relative_to(self.folder) if inside else Path(f"outside{number}", path.name)
            # Every .c file gets compiled, so one that is only included is renamed.
            hidden = ".inc" if path.suffix == ".c" and path in self.included else ""
            names.setdefault(path, name.as_posix() + hidden)
        return {names[path]: self._redirected(path, text, names) for path, text in texts.items()}

    def _needs(self, path: Path, text: str) -> list[Path]:
        """What a file includes, and for each header the .c file of the same name."""
        asked = (self.find(m[2], path.parent) for m in _INCLUDE.finditer(text) if m[2])
        included = [each for each in asked if each]
        self.included.update(included)
        bodies = (self.find(f"{h.stem}.c", h.parent) for h in included if h.suffix == ".h")
        return [*included, *filter(None, bodies)]

    def _redirected(self, path: Path, text: str, names: dict[Path, str]) -> str:
        """The text with each #include pointing at that file's new name."""

        def redirect(match: re.Match[str]) -> str:
            if not match[2] or (target := self.find(match[2], path.parent)) is None:
                return match[0]
            here = posixpath.dirname(f"/{names[path]}")
            return f'{match[1]}{posixpath.relpath(f"/{names[target]}", here)}"'

        return _INCLUDE.sub(redirect, text)
