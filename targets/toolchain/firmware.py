"""A controller built for a chip, and the memory that it takes there."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.errors import DesignError, ToolError
from zedloop.targets.chips.chip import FLOATS, Chip
from zedloop.targets.toolchain.build import CompileError, build
from zedloop.targets.toolchain.cross import Toolchain, choose_toolchain, native_text, zig_toolchain
from zedloop.targets.toolchain.elf import Image, read_image

STATE = "zedloop_instance"
_NARROW_DOUBLE = "zedloop_double_has_fewer_than_64_bits"
_MACHINES = {"arm": "EM_ARM", "riscv": "EM_RISCV", "avr": "EM_AVR"}


@dataclass(frozen=True)
class Firmware:
    """NAME_init, NAME_step, one state, and the routines of the compiler's runtime that they call.

    `flash` and `ram` are bytes; `ram` leaves out the stack. Where the compiler cannot link for the
    chip, `uncounted` names the runtime routines that `flash` lacks: it is then only a lower bound.
    """

    source: Source
    chip: Chip
    toolchain: Toolchain
    image: Image
    path: Path
    flash: int
    ram: int
    linked: bool = True
    uncounted: tuple[str, ...] = ()

    @property
    def compiler(self) -> str:
        return self.toolchain.compiler.version


def build_firmware(
    source: Source, chip: Chip, compiler: str | None = None, flags: Sequence[str] = ()
) -> Firmware:
    """Compile and link. Code that does not fit in the part's memory is a DesignError."""
    tools = choose_toolchain(chip, compiler, flags)
    state = render(
        "adapters/firmware_state.c", interface=source.interface, narrow_double=_NARROW_DOUBLE
    )
    # The state comes first, so that its #error leads the compiler's complaint.
    files = {f"{STATE}.c": state, **source.files, **tools.files}
    try:
        if chip.architecture in ("arm", "riscv"):
            paths = [_link_bare(source, chip, tools, files)]
        elif tools.family == "gcc":
            paths = [_link_with_defaults(source, tools, files)]
        else:
            paths = _objects(tools, files)
    except CompileError as error:
        if _NARROW_DOUBLE not in error.cause:
            raise
        raise DesignError(
            f"`double` has fewer than 64 bits on {chip.name} with {tools.compiler.version}",
            "Use float32, q31 or q15.",
            "code.arithmetic",
        ) from None
    images = [read_image(path) for path in paths]
    if images[0].machine != _MACHINES.get(chip.architecture, images[0].machine):
        raise DesignError(
            f"{tools.compiler.version} made code for {images[0].machine}, not for {chip.name}",
            "Name a compiler and flags for this chip.",
            "code.compiler",
        )
    defined = {name for image in images for name in image.symbols}
    if missing := [name for name in _roots(source) if name not in defined]:
        raise ToolError(
            f"the code defines no {missing[0]}",
            "Define it in a .c file, neither static nor inline.",
        )
    sections = [part for image in images for part in image.sections]
    # AVR cannot read flash as data, so its start-up code copies constants to RAM.
    copied = (".rodata",) if chip.architecture == "avr" else ()
    linked = len(paths) == 1
    firmware = Firmware(
        source,
        chip,
        tools,
        images[-1],
        paths[-1],
        flash=sum(len(part.data) for part in sections),
        ram=sum(part.size for part in sections if part.writable or part.name.startswith(copied)),
        linked=linked,
        uncounted=() if linked else _uncounted(images, defined),
    )
    check_fit(chip, "flash", firmware.flash, chip.flash)
    check_fit(chip, "RAM", firmware.ram, chip.ram)
    return firmware


def check_fit(chip: Chip, memory: str, needed: int, size: int | None) -> None:
    if size is not None and needed > size:
        raise DesignError(
            f"the controller needs {needed} bytes of {memory}, and {chip.name} has {size}",
            "Lower its order, use narrower arithmetic, or choose a larger chip.",
            "code.target",
        )


def c_files(files: dict[str, str]) -> list[str]:
    # The leading ./ keeps a file's name from being read as a flag.
    return [f"./{name}" for name in files if name.endswith(".c")]


def _roots(source: Source) -> tuple[str, ...]:
    name = source.interface.name
    return f"{name}_step", f"{name}_init", STATE


def _link_bare(source: Source, chip: Chip, tools: Toolchain, files: dict[str, str]) -> Path:
    roots = _roots(source)
    script = f"EXTERN({' '.join(roots)})\n{native_text('image.ld')}"
    link = ["-Wl,-T,zedloop.ld", "-Wl,--gc-sections", f"-Wl,-e,{roots[0]}"]
    if tools.family == "gcc":
        arguments = [*tools.flags, "-nostartfiles", *link, *c_files(files), "-lm"]
        return build(tools.compiler, arguments, {**files, "zedloop.ld": script}, "image.elf")
    inputs = c_files(files)
    if tools.family == "clang":
        # A clang seldom comes with a linker and a runtime for the chip, and zig has both.
        inputs, tools = list(map(str, _objects(tools, files))), zig_toolchain(chip)
    files, arguments = {**files, "zedloop.ld": script}, [*tools.flags, *link, *inputs]
    arithmetic = source.interface.arithmetic
    if arithmetic in chip.hardware or arithmetic not in FLOATS:
        # zig takes seconds to build its runtime for a chip, and such code seldom calls it.
        with suppress(CompileError):
            return build(tools.compiler, [*arguments, "-nostdlib"], files, "image.elf")
    return build(tools.compiler, arguments, files, "image.elf")


def _link_with_defaults(source: Source, tools: Toolchain, files: dict[str, str]) -> Path:
    roots = _roots(source)
    link = ["-nostartfiles", "-Wl,--gc-sections", f"-Wl,-e,{roots[0]}"]
    link += [f"-Wl,-u,{root}" for root in roots]
    return build(tools.compiler, [*tools.flags, *link, *c_files(files), "-lm"], files, "image.elf")


def _objects(tools: Toolchain, files: dict[str, str]) -> list[Path]:
    return [
        build(tools.compiler, [*tools.flags, "-c", name], files, "part.o")
        for name in c_files(files)
    ]


def _uncounted(images: list[Image], defined: set[str]) -> tuple[str, ...]:
    # Every program has the start-up code, whatever controller is in it.
    start_up = {"__do_clear_bss", "__do_copy_data"}
    return tuple(sorted({name for i in images for name in i.undefined} - defined - start_up))
