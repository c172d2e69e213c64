import re
import subprocess

from support.c_code import code_for, together, write
from support.controllers import hand_written
from support.examples import EXAMPLES, ROOT, example_code
from support.integer_code import fixed
from support.tools import need

from zedloop.engine.models.zpk import from_zpk

ROW = re.compile(r"^\| (\d+\.\d+) \| (?:advisory|required) \| .+ \| .{20,} \|$", re.MULTILINE)
DEVIATIONS = set(ROW.findall((ROOT / "docs/misra.md").read_text()))
# What cppcheck says when it has not really read the code.
UNREAD = ("syntaxError", "unknownMacro", "internal", "preprocessorError", "misra-config")
# With a -D, cppcheck reads one branch of each #if, and not the whole file again for every other.
AS_GCC = ["-D__GNUC__=12", "-DDBL_MANT_DIG=53"]
PI = from_zpk([0.9], [1], 2, 0.01)


def unlisted_findings(folder, *arguments):
    need("cppcheck")
    options = "--addon=misra --enable=style --std=c99 --platform=unix32 --quiet"
    command = ["cppcheck", *options.split(), "--template={id} {file}:{line}", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    # An addon that fails to start says so here, and finds nothing.
    assert not done.stdout.strip()
    return [
        line
        for line in done.stderr.splitlines()
        if line.startswith(("misra", *UNREAD))
        and line.split()[0].removeprefix("misra-c2012-") not in DEVIATIONS
    ]


def test_the_examples_break_only_the_listed_rules(tmp_path):
    plain = [example_code(path, False) for path in EXAMPLES]
    fused = [example_code(path, True) for path in EXAMPLES]
    built = [*plain, *(each for each in fused if each.interface.arithmetic.startswith("float"))]
    sources = [fixed(PI, "q31").source, *(each.source for each in built)]
    # The goto shows that the addon reads to the end.
    file = together(tmp_path, *sources, hand_written("goto end; end: return 0;"))
    findings = unlisted_findings(tmp_path, *AS_GCC, file)
    assert any(line.startswith("misra-c2012-15.1 c.c") for line in findings)
    assert [line for line in findings if not re.search(r" c\.[ch]:", line)] == []


def test_the_branches_for_other_compilers_break_no_more(tmp_path):
    files = write(tmp_path, code_for(PI, "k", fused=True, guard=False).source)
    assert unlisted_findings(tmp_path, *files) == []
