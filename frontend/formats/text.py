"""The one place where a user's file is read and made into text."""

import codecs
import re
from pathlib import Path

from zedloop.engine.errors import DesignError
from zedloop.formats.limits import MOST_BYTES, MOST_TEXT_BYTES

# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Bytes that are no UTF-8 are taken one by one, so that a stray one does not spoil the rest.
_WESTERN = {0xDC00 + i: bytes([i]).decode("cp1252", errors="replace") for i in range(128, 256)}


def shown(value: object) -> str:
    """A value for a message, which must stay short whatever the value is."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "an endless number"
    return text if len(text) <= 70 else f"{text[:67]}..."


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise DesignError(f"it cannot be read ({reason})", "Check the path.") from None
    if len(data) > MOST_BYTES:
        raise DesignError(f"it is larger than the limit of {MOST_BYTES >> 20} MiB", "Trim it.")
    return data


def read_text(path: Path) -> str:
    return decoded(read_bytes(path))


def refuse_other_scripts(data: bytes) -> None:
    """Western words have few accents in a row. A run of them is another code page, misread."""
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
    if len(data) > MOST_TEXT_BYTES:
        raise DesignError(f"it is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB", "Trim it.")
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
