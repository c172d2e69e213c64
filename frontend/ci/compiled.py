"""A design's compiled controller, for the user's own tests."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zedloop.building import Built
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import AnyArray, Array
from zedloop.formats.c_sources import read_source
from zedloop.targets.runners.isolated import WatchedRunner
from zedloop.targets.runners.isolation import Child, Pulse


class Controller:
    """One instance, after NAME_init. Values are real ones, whatever the C type is."""

    def __init__(self, child: Child, built: Built) -> None:
        self._child, self._inputs = child, built.rig.interface.inputs
        self.sample_time = built.rig.sample_time

    def restart(self) -> None:
        """Start from rest, as after a reset of the chip."""
        self._child.call("restart")

    def step(self, inputs: ArrayLike, parameters: ArrayLike = ()) -> tuple[Array, int]:
        """Call NAME_step once: the outputs and the status."""
        if np.size(inputs) != self._inputs:
            raise DesignError(f"a step takes {self._inputs} input(s)", "For many steps, use run.")
        outputs, statuses = self.run(inputs, parameters)
        return outputs[0], int(statuses[0])

    def run(self, inputs: ArrayLike, parameters: ArrayLike = ()) -> tuple[Array, AnyArray]:
        """Call NAME_step on each row: the outputs (samples, outputs) and the statuses."""
        outputs, statuses = self._child.call("run", inputs, parameters)
        return outputs, statuses


@contextmanager
def compiled(built: Built, folder: Path | None) -> Iterator[Controller]:
    """The generated code or, with `folder`, the code there; in a process of its own."""
    source = built.generated.source if folder is None else read_source(folder, built.rig.interface)
    runners: list[WatchedRunner] = []

    def serve(pulse: Pulse, method: str, *arguments: Any) -> Any:
        if not runners:
            runners.append(WatchedRunner(source, pulse))
        return getattr(runners[0], method)(*arguments)

    with Child(source.interface.name, serve) as child:
        controller = Controller(child, built)
        controller.restart()
        yield controller
