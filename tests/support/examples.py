"""The designs in examples/, and their C."""

from functools import cache

from support.designs import ROOT, problem_of

import zedloop
from zedloop import pipeline
from zedloop.codegen.driver import generate

EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


@cache
def _discrete(path):
    return pipeline.discretized(problem_of(path))[0].diagram


@cache
def example_code(path, fused):
    """The Implementation for a chip that fuses in every float arithmetic, or in none."""
    name, target = (f"{path.stem}_fused", "cortex-m7") if fused else (path.stem, "cortex-m3")
    problem = problem_of(zedloop.load(path, {"name": name, "code.target": target}))
    return generate(_discrete(path), problem.code)
