import subprocess
import sys

import pytest

from zedloop.design.code import read_chip
from zedloop.engine.errors import DesignError
from zedloop.formats.folder import Folder
from zedloop.targets.chips.chip import DATA, availability, chip_names, load_chip
from zedloop.targets.chips.compiler_options import check_compiler, check_flags, find_program


def test_the_built_in_chips():
    assert chip_names() == [
        "host",
        "atmega328p",
        "cortex-m0plus",
        "cortex-m3",
        "cortex-m4f",
        "cortex-m7",
        "cortex-m33",
        "rv32imac",
        "rv32imfc",
    ]
    assert load_chip("host").fused == load_chip("cortex-m3").fused == ()
    assert load_chip("cortex-m7").fused == ("float32", "float64")


@pytest.mark.parametrize("name", chip_names()[1:])
def test_a_built_in_file_passes_the_checks_of_a_users_file(name):
    assert read_chip(f"{name}.toml", Folder(DATA)) == load_chip(name)


def test_a_users_chip_starts_from_a_built_in_one(tmp_path):
    (tmp_path / "g431.toml").write_text('base = "cortex-m4f"\nflags = ["-Os"]\nram = 32768')
    chip = read_chip("g431.toml", Folder(tmp_path))
    assert (chip.name, chip.flags, chip.ram, chip.fused) == ("g431", ("-Os",), 32768, ("float32",))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("base = ", "not valid TOML"),
        ("", "architecture is missing"),
        ('base = "host"', "architecture is host"),
        ('base = "cortex-m4"', "base: there is no chip .* Did you mean cortex-m4f"),
        ("base = [1]", "base: there is no chip"),
        ('base = "cortex-m3"\nfpu = true', "fpu: a chip has no such key"),
        ('base = "cortex-m3"\nfused = ["float32"]', "fused: .* in hardware"),
        ('base = "cortex-m3"\nhardware = "float32"', "hardware: .* not a list"),
        ('base = "cortex-m3"\nram = "2k"', "ram: .* not a size"),
        ('base = "cortex-m3"\ndescription = 3', "description: .* not a string"),
        ('base = "cortex-m3"\nemulator = "rv32imac"', "emulator: there is no emulator"),
        ('base = "cortex-m3"\ngcc_flags = ["-B."]', "gcc_flags: .* not accepted"),
        ('base = "cortex-m3"\nflags = "-Os"', "flags: .* list of strings"),
        ('base = "cortex-m3"\ncompiler = "make"', "compiler: .* not accepted"),
        ('architecture = "other"', "compiler: nothing says how"),
    ],
)
def test_a_bad_chip_file_is_named_with_its_key(tmp_path, text, words):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(DesignError, match=words) as caught:
        read_chip("mine.toml", Folder(tmp_path))
    assert caught.value.file.endswith("mine.toml")


def test_a_missing_chip_file(tmp_path):
    with pytest.raises(DesignError, match=r"code\.target: there is no file 'none\.toml"):
        read_chip("none.toml", Folder(tmp_path))


def test_the_list_says_what_is_missing(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "unicorn", None)
    found = {name: availability(load_chip(name)) for name in chip_names()}
    arm, avr = found["cortex-m4f"], found["atmega328p"]
    assert (arm.builds, arm.runs, arm.missing) == (True, False, ("pip: unicorn",))
    assert (avr.builds, avr.runs, avr.missing[0]) == (True, False, "avr-gcc")
    assert found["host"].runs


def test_the_optional_packages_are_imported_only_when_used():
    code = (
        "import sys, zedloop.targets.measure, zedloop.targets.runners.board;"
        "sys.exit(bool({'unicorn', 'elftools', 'serial'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_ordinary_flags_and_compilers_are_accepted():
    flags = [
        "-Os",
        "-O3",
        "-g3",
        "-std=gnu11",
        "-Wall",
        "-Werror=shadow",
        "-DNDEBUG",
        "-DGAIN=-1.5f",
        "-UX",
        "-mthumb",
        "-mcpu=cortex-m33+nodsp",
        "-mfloat-abi=hard",
        "-march=rv32imc_zicsr",
        "-flto",
        "-fno-math-errno",
        "-ffp-contract=fast",
        "-funroll-loops",
        "--param=max-unroll-times=2",
    ]
    assert check_flags(flags) == tuple(flags)
    for name in ("zig", "arm-none-eabi-gcc", "clang-18", "xtensa-esp32s3-elf-gcc", "avr-gcc-7.3.0"):
        assert check_compiler(name) == name


@pytest.mark.parametrize(
    "flag",
    [
        *["-fplugin=a.so", "-fpass-plugin=a.so", "-fuse-ld=a", "-fmodule-mapper=a", "-fopt-info=a"],
        *[
            "-wrapper",
            "-Bdir",
            "-specs=a",
            "--specs=a",
            "--config=a",
            "@more",
            "-Xclang",
            "-Xlinker",
            "-mllvm",
        ],
        *[
            "-Wl,-plugin,a",
            "-Wa,a",
            "-Wp,-MD,a",
            "-include",
            "-Idir",
            "-o",
            "a.c",
            "-mcpu=../a",
            "--target=a",
        ],
        "-Dx=f();",
        "-O2 -B.",
        "-O2\n",
        "",
    ],
)
def test_flags_that_could_name_a_file_or_a_program_are_refused(flag):
    with pytest.raises(DesignError, match=r"code\.flags: the flag"):
        check_flags(["-O2", flag])


@pytest.mark.parametrize("name", ["sh", "./gcc", "tools/arm-gcc", "gcc -B.", "gcc-ar", ""])
def test_other_programs_are_refused_as_compilers(name):
    with pytest.raises(DesignError, match=r"code\.compiler"):
        check_compiler(name)


def test_a_compiler_in_the_working_folder_is_not_found(tmp_path, monkeypatch):
    (tmp_path / "my-gcc").touch(mode=0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", ".")
    assert find_program("my-gcc") is None
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_program("my-gcc") == str(tmp_path / "my-gcc")
