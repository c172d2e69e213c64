"""From a continuous-time controller to C that is checked in the loop.

The names in `__all__` are the public interface. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zedloop.api.catalog import init, list_targets
    from zedloop.api.check import check
    from zedloop.api.compare import compare
    from zedloop.api.generate import generate
    from zedloop.api.models import discretize, export, to_continuous
    from zedloop.api.sweep import sweep
    from zedloop.design.design import Design, load
    from zedloop.engine.errors import DesignError, ToolError, ZedloopError
    from zedloop.reports.report import Report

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
    **{verb: f"api.{verb}" for verb in ("check", "compare", "generate", "sweep")},
    **dict.fromkeys(("init", "list_targets"), "api.catalog"),
    **dict.fromkeys(("discretize", "export", "to_continuous"), "api.models"),
    **dict.fromkeys(("DesignError", "ToolError", "ZedloopError"), "engine.errors"),
    **dict.fromkeys(("Design", "load"), "design.design"),
    "Report": "reports.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'zedloop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zedloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
