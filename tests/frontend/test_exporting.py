import json

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat
from support.examples import ROOT
from support.reading import H, assert_is, read, refusal, response

import zedloop
from zedloop.cli.app import main

SPEED, THROTTLE = (ROOT / "examples" / f"{name}.toml" for name in ("speed", "throttle"))
LOADERS = {"mat": loadmat, "npz": np.load, "json": lambda path: json.loads(path.read_text())}


@pytest.fixture(params=LOADERS)
def path(request, tmp_path):
    return tmp_path / f"out.{request.param}"


def test_other_programs_find_the_discrete_model(path):
    saved = LOADERS[path.suffix[1:]](zedloop.export(SPEED, path))
    num, den = signal.ss2tf(*(saved[name] for name in "ABCD"))
    wanted = signal.bilinear([0.416, 1], [0.139, 1], fs=50)
    np.testing.assert_allclose([num[0], den], wanted, rtol=1e-12)
    assert saved["Ts"] == 0.02


@pytest.mark.parametrize(
    "table",
    [
        {"tf": [["1 / s", "2 / (s + 3)", 1], [0, "s / (s + 1)", "1 / s"]]},
        {"D": [[1, 2], [3, 4], [5, 6]]},
        {"tf": "1 / (s + 1)", "delay": 3 * H},
        {"tf": "1 / (s + 1)", "delay": 2000 * H},
        {"tf": "(z + 2) / z^2", "discrete": True},
    ],
)
def test_it_reads_back(path, table):
    zedloop.export(zedloop.Design(controller=table, sample_time=H), path)
    model, given = read({"file": path}), read(table)

    def formula(z):
        if given.sample_time:
            return (z + 2) / z**2
        warped = np.array([2 / H * ((z - 1) / (z + 1)).imag])
        return response(read(table | {"delay": 0}), warped)[0] / z ** round(given.delay / H)

    assert_is(model, formula, discrete=True)
    assert "sample_time is 0.01" in refusal({"file": path}, sample_time=0.01)


def test_a_scheduled_controller_reads_back(path):
    zedloop.export(THROTTLE, path)
    model = read({"file": path}, sample_time=1e-3, parameters={"p": [0, 1]})
    omega, p = np.array([3.0, 400.0]), 0.3
    s, td = 2e3j * np.tan(omega * 5e-4), 0.003 + 0.01 * p
    ti = 0.165 - 0.5325 * p + 0.6981 * p**2 - 0.3074 * p**3
    wanted = 35000 * (1 + 1 / (ti * s) + td * s / (td / 10 * s + 1))
    np.testing.assert_allclose(response(model.freeze({"p": p}), omega).ravel(), wanted, rtol=1e-9)
    assert "p is not declared" in refusal({"file": path}, sample_time=1e-3)


def test_a_reports_controller_reads_back(tmp_path):
    (path := tmp_path / "report.json").write_text(zedloop.generate(SPEED).to_json())
    num, den = signal.bilinear([0.416, 1], [0.139, 1], fs=50)
    assert_is(read({"file": path}), lambda z: np.polyval(num, z) / np.polyval(den, z), True)


def test_only_its_own_files_are_overwritten(path, capsys):
    def run(*more):
        with pytest.raises(SystemExit) as ended:
            main(["export", str(SPEED), "-o", str(path), *more])
        return ended.value.code

    path.write_bytes(b"mine")
    assert (run(), path.read_bytes()) == (2, b"mine")
    assert "--force" in capsys.readouterr().err
    assert run("--force") == 0
    first = path.read_bytes()
    assert run("--set", "discretize.method=zoh") == 0
    assert path.read_bytes() != first
    assert (run(), path.read_bytes()) == (0, first)


def test_an_unknown_format(tmp_path):
    with pytest.raises(zedloop.DesignError, match=r"\.mat, \.npz or \.json"):
        zedloop.export(SPEED, tmp_path / "out.xlsx")
