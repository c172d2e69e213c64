"""What comes with zedloop: the example designs and the chips."""

from pathlib import Path
from typing import Any

from zedloop import examples
from zedloop.design.design import Location
from zedloop.engine.errors import DesignError
from zedloop.engine.text import suggest
from zedloop.formats.output import write_files
from zedloop.targets.chips.chip import availability, chip_names, load_chip


def example_names() -> list[str]:
    return sorted(path.stem for path in Path(examples.__file__).parent.glob("*.toml"))


def init(example: str = "speed", output: Location | None = None, *, force: bool = False) -> Path:
    """Write an example design, and return its path.

    Args:
        example: The example's name. `zedloop init --list` shows them.
        output: The file or folder to write to. By default, EXAMPLE.toml in the current folder.
        force: Overwrite a file that is there already.
    """
    name = example.removesuffix(".toml")
    if name not in example_names():
        raise DesignError(
            f"there is no example {example!r}", suggest(name, example_names(), "examples")
        )
    path = Path(f"{name}.toml" if output is None else output)
    path = path / f"{name}.toml" if path.is_dir() else path
    text = Path(examples.__file__).with_name(f"{name}.toml").read_text("utf-8")
    # A design is the user's from the moment that it is written, so none counts as ours.
    return write_files({path: text}, force, ours=lambda _: False)[0]


def list_targets() -> list[dict[str, Any]]:
    """A table for each chip: `name`, `description`, whether it `builds` and `runs` here, and what
    is `missing` for that."""
    return [
        {
            "name": each.chip.name,
            "description": each.chip.description,
            "builds": each.builds,
            "runs": each.runs,
            "missing": list(each.missing),
        }
        for each in (availability(load_chip(name)) for name in chip_names())
    ]
