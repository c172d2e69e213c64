import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from support.designs import ROOT
from support.tools import need

LAYERS = ["engine", "codegen", "templates", "targets", "cosim", "verify", "frontend"]


@pytest.mark.parametrize("kind", ["wheel", "git URL"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, kind):
    need("git")

    def run(*command):
        done = subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    # A repository of its own, with the files as they are now.
    skipped = (".*", "build", "*.egg-info", "__pycache__", "tests")
    shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(*skipped))
    git = ["git", "-C", "copy", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *command)
    # The new environment borrows the dependencies, but not the editable zedloop.
    venv.create(tmp_path / "env")
    packages = next((tmp_path / "env").glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    flags = ["--no-deps", "--no-build-isolation", "--no-index"]
    source = f"git+{(tmp_path / 'copy').as_uri()}"
    if kind == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *flags, "./copy")
        source = next(tmp_path.glob("*.whl"))
    run("env/bin/python", "-m", "pip", "install", "--ignore-installed", *flags, source)
    shutil.rmtree(tmp_path / "copy")
    assert str(packages) in run("env/bin/python", "-c", "import zedloop; print(zedloop.__file__)")
    run("env/bin/zedloop", "init")
    assert "PASS" in run(
        "env/bin/zedloop", "check", "speed.toml", "--set", "code.target=cortex-m4f"
    )
    kinds = {".py", ".j2", ".c", ".h", ".ld", ".toml"}
    for layer in LAYERS:
        home = packages / "zedloop" / layer.removeprefix("frontend")
        for path in (ROOT / layer).rglob("*"):
            assert path.suffix not in kinds or (home / path.relative_to(ROOT / layer)).exists(), (
                path
            )
