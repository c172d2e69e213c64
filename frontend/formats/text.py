"""Reading a user's file as text, and quoting the user's text in messages."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from zedloop.engine.errors import DesignError
from zedloop.formats import limits

# An unsigned decimal number, as a pattern.
NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
# The byte-order mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Bytes that are not UTF-8 are read one by one as Windows-1252, so a stray one spoils nothing else.
_WESTERN = {0xDC00 + i: bytes([i]).decode("cp1252", errors="replace") for i in range(128, 256)}


def shown(value: object) -> str:
    """A value for a message, which must stay short whatever the value is."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "an endless number"
    return text if len(text) <= 70 else f"{text[:67]}..."


def listing(names: Sequence[str], most: int) -> str:
    """The first names, for a message."""
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise DesignError(f"it cannot be read ({reason})", "Check the path.") from None
    limits.check_size(len(data))
    return data


def refuse_other_scripts(data: bytes) -> None:
    """Refuse text in a code page other than Windows-1252, which shows as a run of accents."""
    if data.startswith(tuple(_MARKS)):
        return
    for number, line in enumerate(data.decode(errors="surrogateescape").split("\n"), 1):
        found = re.search("[\x80-\U0010ffff]{3,}", "" if line.isascii() else line.partition("#")[0])
        if found and re.search("[\udc80-\udcff]", found[0]):
            raise DesignError(
                f"line {number} has text in a code page that cannot be told", "Save it as UTF-8."
            )


def decoded(data: bytes) -> str:
    """Text with plain line ends, from Unicode in any encoding or else from Windows-1252.

    Digits are the same in every code page, and the Windows ones agree on the degree, micro, dot
    and dash signs. So another page can spoil a label or a path, but not a number.
    """
    limits.check_size(len(data), limits.MOST_TEXT_BYTES)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        big = data[:200:2].count(0) > data[1:200:2].count(0)
        encoding = "utf-16-be" if big else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode(errors="surrogateescape").translate(_WESTERN)
    # Old Windows tools end a file with Ctrl-Z, and loggers pad theirs with zeros.
    body = text.lstrip("\ufeff").rstrip("\x1a\0")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise DesignError("it is a workbook or an archive", "Save the sheet as CSV.")
    if text == "\0" or re.search("[\0-\x08]", body):
        raise DesignError("it is not text, or is damaged", "Save it as UTF-8 text.")
    return body.replace("\r\n", "\n").replace("\r", "\n")
