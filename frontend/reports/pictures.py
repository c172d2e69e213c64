"""Pictures as files: their kind, and their bytes with zedloop's mark."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from zedloop.engine.errors import DesignError
from zedloop.formats.output import MARK

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_kind(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in ("png", "svg"):
        raise DesignError(
            f"{path.name} names no kind of picture", "End it in .png or .svg.", "--plot"
        )
    return kind


def picture_bytes(page: "Figure", kind: str) -> bytes:
    buffer = io.BytesIO()
    metadata = {"Software": MARK.decode()} if kind == "png" else {"Date": None}
    page.savefig(buffer, format=kind, dpi=120, metadata=metadata)
    if kind == "png":
        return buffer.getvalue()
    return buffer.getvalue().replace(b"?>\n", b"?>\n<!-- " + MARK + b" -->\n", 1)
