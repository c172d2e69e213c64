import subprocess

from zedloop.codegen.driver import generate
from zedloop.codegen.options import CodeOptions
from zedloop.engine.diagram import Diagram

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion"]
STRICT += ["-Wdouble-promotion", "-Wshadow"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]


def code_for(model, name="unit", limits=None, **options):
    """The Implementation of one discrete model."""
    diagram = Diagram.of(model, model.sample_time, limits=limits)
    return generate(diagram, CodeOptions(name, **options))


def write(folder, *sources):
    """Save generated files, and name the .c ones."""
    files = {name: text for source in sources for name, text in source.files.items()}
    for name, text in files.items():
        (folder / name).write_text(text)
    return [name for name in files if name.endswith(".c")]


def together(folder, *sources):
    """Save generated files, and name one that includes them all: a tool then starts only once."""
    includes = "".join(f'#include "{name}"\n' for name in write(folder, *sources))
    (folder / "all.c").write_text(includes)
    return "all.c"


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stderr == ""
    return done.stdout
