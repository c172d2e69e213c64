"""The sections and symbols of an ELF file."""

from dataclasses import dataclass
from pathlib import Path

from zedloop.engine.errors import ToolError
from zedloop.targets.chips.chip import INSTALL_MCU

_WRITE, _ALLOCATE = 1, 2
_UNWINDING = "SHT_ARM_EXIDX"


@dataclass(frozen=True)
class Section:
    name: str
    address: int
    size: int
    writable: bool
    data: bytes  # empty where the section starts as zeros, and so takes no flash


@dataclass(frozen=True)
class Symbol:
    address: int
    size: int
    is_function: bool


@dataclass(frozen=True)
class Image:
    """The sections that take memory on the chip, and the symbols."""

    machine: str
    sections: tuple[Section, ...]
    symbols: dict[str, Symbol]
    undefined: frozenset[str]

    def place(self, address: int) -> str:
        """An address in words, for a message."""
        for name, symbol in self.symbols.items():
            # Bit 0 of a function's address only marks it as Thumb code.
            if symbol.is_function and 0 <= address - (symbol.address & ~1) < symbol.size:
                return f"in {name}"
        return f"at {address:#010x}"


def read_image(path: Path) -> Image:
    try:
        from elftools.common.exceptions import ELFError
        from elftools.elf.elffile import ELFFile
    except ImportError:
        raise ToolError("building for a chip needs pyelftools", INSTALL_MCU) from None
    with path.open("rb") as stream:
        try:
            elf = ELFFile(stream)
        except ELFError:
            raise ToolError(
                "the compiler's product is not machine code in an ELF file",
                "Remove -flto, or name a compiler for the chip.",
            ) from None
        sections = tuple(
            Section(
                part.name,
                part["sh_addr"],
                part["sh_size"],
                bool(part["sh_flags"] & _WRITE),
                b"" if part["sh_type"] == "SHT_NOBITS" else part.data(),
            )
            for part in elf.iter_sections()
            if part["sh_flags"] & _ALLOCATE and part["sh_size"] and part["sh_type"] != _UNWINDING
        )
        table = elf.get_section_by_name(".symtab")
        entries = [entry for entry in (table.iter_symbols() if table else ()) if entry.name]
        symbols = {
            e.name: Symbol(e["st_value"], e["st_size"], e["st_info"]["type"] == "STT_FUNC")
            for e in entries
            if e["st_shndx"] != "SHN_UNDEF"
        }
        undefined = frozenset(e.name for e in entries if e["st_shndx"] == "SHN_UNDEF")
        return Image(str(elf["e_machine"]), sections, symbols, undefined)


def flatten(sections: list[Section], start: int) -> bytes:
    """The sections as they lie in memory from `start`, with zeros between them."""
    memory = bytearray(max((part.address + part.size - start for part in sections), default=0))
    for part in sections:
        memory[part.address - start : part.address - start + len(part.data)] = part.data
    return bytes(memory)
