"""From a continuous-time controller to C that is checked in the loop.

The names in `__all__` are the public interface. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zedloop.api import check, discretize, generate, init, list_targets, to_continuous
    from zedloop.comparing import compare
    from zedloop.design.design import Design, load
    from zedloop.engine.errors import DesignError, ToolError, ZedloopError
    from zedloop.formats.exported import export
    from zedloop.reports.report import Report
    from zedloop.sweeps.sweep import sweep

__all__ = [
    "Design",
    "DesignError",
    "Report",
    "ToolError",
    "ZedloopError",
    "check",
    "compare",
    "discretize",
    "export",
    "generate",
    "init",
    "list_targets",
    "load",
    "sweep",
    "to_continuous",
]
# Names are imported on first use, so that `import zedloop` and the pytest plugin cost nothing.
_HOMES = {
    **dict.fromkeys(__all__, "api"),
    **dict.fromkeys(("DesignError", "ToolError", "ZedloopError"), "engine.errors"),
    **dict.fromkeys(("Design", "load"), "design.design"),
    "Report": "reports.report",
    "compare": "comparing",
    "export": "formats.exported",
    "sweep": "sweeps.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'zedloop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zedloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
