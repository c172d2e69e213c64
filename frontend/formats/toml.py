"""TOML as people type and paste it, with a remedy for each common mistake."""

import re
import tomllib
from typing import Any

from zedloop.engine.errors import DesignError
from zedloop.formats.limits import MOST_NESTING
from zedloop.formats.text import decoded, refuse_other_scripts

# tomllib's time and memory grow with the square of the parts of a dotted key.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MOST_NESTING}}}\."""
)
_SPACING = re.compile(r"""("[^"\n]*+"|'[^'\n]*+')|\xa0""")
_MISTAKES = {
    r'"[^"]*\\': "Write a Windows path with / or in single quotes: 'data\\plant.mat'.",
    "[“”„‘’]": 'Use straight quotes: ".',
    r"=\s*\[[^\"]*(;|\d +-?\d)": 'Put a MATLAB matrix in quotes: A = "[1 2; 3 4]".',
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"[=\[, ]-?\.\d|\d\.(\D|$)": "A number needs a digit on each side of its point: 0.5, 2.0.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true or false in lower case.",
}


def parse_toml(data: bytes) -> dict[str, Any]:
    text = decoded(data)
    refuse_other_scripts(data)
    # Text from a web page or a PDF holds no-break spaces, which TOML allows only inside strings.
    plain = _SPACING.sub(lambda found: found[1] or " ", text) if "\xa0" in text else text
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        return tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        raise DesignError(f"this is not valid TOML: {error}", _remedy(text, error)) from None
    except (RecursionError, ValueError):
        raise DesignError(
            f"it nests deeper than the limit of {MOST_NESTING}, or holds an endless number",
            "Correct it.",
        ) from None


def _remedy(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:500]
    for pattern, remedy in _MISTAKES.items():
        if re.search(pattern, line):
            return remedy
    return 'Correct it there. Text and units need quotes, as in sample_time = "20 ms".'
