"""The files that `generate` delivers: the controller, and on request what goes around it."""

from pathlib import Path

import numpy as np

from zedloop.building import Built
from zedloop.cosim.simulate import simulate
from zedloop.design.scenarios import read_scenarios
from zedloop.targets.runners.host import HostRunner

# Steps of the self-test, which must fit in a small chip's memory beside the controller.
VECTORS = 32


def delivered(
    built: Built,
    folder: Path,
    package: str | None = None,
    harness: bool = False,
    self_test: bool = False,
) -> dict[Path, str]:
    source = built.generated.source
    files = source.files
    if package or harness or self_test:
        from zedloop.codegen import package as packaging
        from zedloop.codegen.self_test import Vectors

        files = packaging.package(
            source, package, harness, Vectors(*_vectors(built)) if self_test else None
        )
    return {folder / name: text for name, text in files.items()}


def _vectors(built: Built) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
    """Inputs of the size that the first scenario shows, varied so that every coefficient counts."""
    rig, interface = built.rig, built.rig.interface
    runner, rng = HostRunner(built.generated.source), np.random.default_rng(0)
    traces = simulate(rig, runner, read_scenarios(built.problem, rig)[0], traced=1000).traces
    assert traces is not None
    # Rounded, so that the last digits of one machine's simulation do not reach the file.
    size = 2.0 ** np.ceil(
        np.log2(np.nanmax(np.abs(traces.inputs), axis=0, initial=2.0**-10)) - 0.01
    )
    fading = np.geomspace(0.01, 1, VECTORS)[:, None].round(3)
    raw = interface.to_raw(rng.uniform(-1, 1, (VECTORS, interface.inputs)) * size * fading)
    low, high = rig.box[:, : interface.parameters]
    points = rng.uniform(low, high, (VECTORS, interface.parameters)).astype(interface.dtype)
    runner.restart()
    outputs, statuses = runner.run(raw * (interface.input_scales or 1.0), points)
    counts = np.rint(outputs / interface.output_scales) if interface.output_scales else outputs
    return raw, counts.astype(interface.dtype), points if interface.parameters else None, statuses
