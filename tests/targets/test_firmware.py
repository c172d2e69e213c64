import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support.controllers import hand_written, lag, noise
from support.tools import need

from zedloop.design.code import read_chip
from zedloop.engine.errors import DesignError, ToolError
from zedloop.formats.folder import Folder
from zedloop.targets.chips.chip import load_chip
from zedloop.targets.measure import cannot_run, emulate, measure, software_float_warning
from zedloop.targets.toolchain.cache import CompileError
from zedloop.targets.toolchain.firmware import build_firmware

M4, AVR = load_chip("cortex-m4f"), load_chip("atmega328p")
GCC = "arm-none-eabi-gcc"
TABLES = "static const T table[100] = {1}; T gains[10] = {2}; T log_[25];"
USES_TABLES = (
    "out[0] = table[(int)in[0]] * gains[1]; log_[(int)in[1]] = gains[0]++; return log_[0];"
)


@pytest.mark.parametrize(
    ("chip", "compiler", "size"),
    [
        (M4, None, "arm-none-eabi-size"),
        (M4, GCC, "arm-none-eabi-size"),
        (AVR, "avr-gcc", "avr-size"),
    ],
)
def test_sizes_agree_with_binutils(chip, compiler, size):
    need(size, compiler or size)
    firmware = build_firmware(hand_written(USES_TABLES, before=TABLES), chip, compiler)
    table = subprocess.run([size, firmware.path], capture_output=True, text=True, check=True)
    text, data, bss = map(int, table.stdout.splitlines()[1].split()[:3])
    assert (firmware.flash, firmware.ram) == (text + data, data + bss)
    # The state and the two variables; an AVR also keeps the constant in RAM.
    assert firmware.ram == 8 + 40 + 100 + (400 if chip is AVR else 0)
    assert firmware.compiler.startswith(compiler or "zig 0.")


@pytest.mark.parametrize(
    ("compiler", "flags"), [(None, []), (GCC, ["-flto", "-Os"]), ("clang", [])]
)
def test_extra_files_library_headers_and_flags(compiler, flags):
    need(*filter(None, [compiler]))
    files = {
        "lib/gain.h": "float gain(float x);",
        "lib/gain.c": '#include <math.h>\n#include "lib/gain.h"\n'
        "float gain(float x) { return fmaf(fabsf(x), GAIN, 1); }",
    }
    source = hand_written(
        "memcpy(out, in, 8); out[1] = gain(in[1]); return 0;",
        before='#include <string.h>\n#include "lib/gain.h"',
        files=files,
    )
    with emulate(build_firmware(source, M4, compiler, ["-DGAIN=4", *flags])) as chip:
        assert chip.step(np.array([5.0, -2.0]), np.zeros(0))[0].tolist() == [5, 9]
    # Neither function became a library call.
    assert chip.cost.instructions < 25


def test_without_avr_gcc_the_code_is_sized_and_says_what_is_left_out(monkeypatch):
    monkeypatch.setenv("PATH", "")
    firmware = build_firmware(lag(), AVR)
    assert firmware.flash > 0
    assert firmware.ram == 8
    assert {"__addsf3", "__mulsf3"} <= set(firmware.uncounted)
    assert "avr-gcc" in cannot_run(firmware)
    with pytest.raises(ToolError, match="cannot run here"):
        emulate(firmware)


def test_a_chip_of_another_architecture_is_sized_by_its_own_gcc(tmp_path):
    need("avr-gcc")
    (tmp_path / "tiny.toml").write_text(
        'architecture = "other"\ncompiler = "avr-gcc"\nflags = ["-mmcu=attiny85"]'
    )
    firmware = build_firmware(lag("q15"), read_chip("tiny.toml", Folder(tmp_path)))
    assert (firmware.ram, firmware.uncounted) == (4, ())
    assert cannot_run(firmware) == "tiny names no emulator"


def test_float64_is_refused_where_double_is_narrow():
    with pytest.raises(DesignError, match=r"code\.arithmetic: `double` has fewer than 64 bits"):
        build_firmware(lag("float64"), AVR)


@pytest.mark.parametrize(("memory", "words"), [("flash", "flash"), ("ram", "RAM")])
def test_code_must_fit_the_part(memory, words):
    needed = getattr(build_firmware(lag(), M4), memory)
    build_firmware(lag(), replace(M4, **{memory: needed}))
    with pytest.raises(DesignError, match=f"needs {needed} bytes of {words}"):
        build_firmware(lag(), replace(M4, **{memory: needed - 1}))


def test_the_stack_must_fit_too():
    source = hand_written("volatile T a[50]; a[(int)s->x[0]] = 1; out[0] = a[0]; return 0;")
    with pytest.raises(DesignError, match="RAM with its stack"):
        measure(build_firmware(source, replace(M4, ram=100)), noise(1))


def test_a_compiler_that_is_missing_or_for_another_chip():
    with pytest.raises(ToolError, match="no-such-gcc is not on PATH"):
        build_firmware(lag(), M4, "no-such-gcc")
    with pytest.raises(DesignError, match="not accepted"):
        build_firmware(lag(), M4, flags=["-fplugin=a"])
    need(GCC)
    with pytest.raises(DesignError, match="made code for EM_ARM"):
        build_firmware(lag(), replace(load_chip("rv32imac"), gcc_flags=()), GCC)


def test_code_with_another_signature_is_refused():
    need(GCC)
    other = replace(lag("q31"), interface=lag().interface)
    with pytest.raises(CompileError, match="incompatible"):
        build_firmware(other, M4, GCC)
    only_header = replace(lag(), files={"c.h": lag().files["c.h"]})
    with pytest.raises(ToolError, match="c_step"):
        build_firmware(only_header, M4, GCC)


@pytest.mark.parametrize("module", ["ziglang", "elftools.elf.elffile", "unicorn"])
def test_a_missing_package_says_what_to_install(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ToolError, match=r"\[mcu\] extra"):
        emulate(build_firmware(lag(), M4))


def test_float64_without_the_hardware_draws_a_warning_with_its_cost():
    need(GCC)
    double, single = (build_firmware(lag(kind), M4, GCC) for kind in ("float64", "float32"))
    dear, cheap = (measure(firmware, noise()).cost for firmware in (double, single))
    assert dear.instructions > 10 * cheap.instructions
    warning = software_float_warning(double, dear)
    assert f"{dear.instructions} instructions" in warning
    assert f"{double.flash} bytes" in software_float_warning(double)
    assert software_float_warning(single, cheap) is None
    assert software_float_warning(build_firmware(lag("float64"), load_chip("cortex-m7"))) is None
