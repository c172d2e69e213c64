"""The designs in examples/, and their C."""

from functools import cache
from pathlib import Path

import zedloop
from zedloop.building import build
from zedloop.design.design import opened
from zedloop.pipeline import prepare

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


@cache
def built_example(path, fused):
    """Built for a chip that fuses in every float arithmetic, or for one that does in none."""
    name, target = (f"{path.stem}_fused", "cortex-m7") if fused else (path.stem, "cortex-m3")
    with opened(zedloop.load(path, {"name": name, "code.target": target})) as problem:
        if fused:
            return build(problem, built_example(path, False).discretized)
        return prepare(problem)[0]
