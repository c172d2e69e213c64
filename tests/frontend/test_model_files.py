"""Models from the files that Octave, scipy, numpy and people write."""

import io
import json
import struct

import numpy as np
import pytest
from scipy.io import savemat
from support.designs import problem_of
from support.reading import OCTAVE, OMEGA, H, assert_is, read, refusal

import zedloop

MATRICES = {"A": [[0, 1], [-5, -3]], "B": [[0], [1]], "C": [[7, 2]], "D": [[0.5]]}
LAG_IN_Z = {"num": [0.1], "den": [1, -0.9]}


def second_order(s):
    return (2 * s + 7) / (s * s + 3 * s + 5) + 0.5


@pytest.fixture(params=["mat", "npz", "json"])
def save(request, tmp_path):
    path = tmp_path / f"model.{request.param}"

    def write(**variables):
        if request.param == "json":
            path.write_text(json.dumps({k: np.asarray(v).tolist() for k, v in variables.items()}))
        else:
            savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
        return {"file": path}

    return write


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "text"])
def test_loose_variables_from_octave(version):
    assert_is(read({"file": OCTAVE / f"loose_{version}.mat"}), second_order)


@pytest.mark.parametrize("name", ["workspace.mat", "workspace.txt"])
@pytest.mark.parametrize(
    ("variable", "formula"),
    [
        ("lead", lambda s: (0.416 * s + 1) / (0.139 * s + 1) * np.exp(-0.04 * s)),
        (
            "mimo",
            lambda s: [[(s + 2) / (s + 3), 3 / (s + 4)], [0, (4 * s + 5) / (s * s + 6 * s + 7)]],
        ),
        ("factored", lambda s: 4 * (s + 2) / (s * s + 2 * s + 10)),
        (" Design.loops{2}", lambda s: 4 * (s + 2) / (s * s + 2 * s + 10)),
        ("pair(2)", lambda s: 2 / (s + 2)),
        ("sampled", lambda z: (0.5 + 0.25 / z) / (1 - 0.5 / z + 0.06 / z**2) / z**2),
        ("special", lambda s: (2 * s + 5) / ((2 * s + 1) * (2 * s + 3)) + 2 / (2 * s + 3)),
        ("gains", lambda s: [[1, 2, 3], [4, 5, 6]]),
        ({"A": "Ak", "B": "Bk", "C": "Ck"}, lambda s: second_order(s) - 0.5),
    ],
)
def test_a_workspace_from_octave(name, variable, formula):
    model = read({"file": OCTAVE / name, "variable": variable})
    assert_is(model, formula, discrete=variable == "sampled")


def test_each_matrix_from_a_file_of_its_own():
    table = {
        "A": {"file": str(OCTAVE / "A.txt")},
        "B": {"file": str(OCTAVE / "workspace.mat"), "variable": "Bk"},
        "C": {"file": str(OCTAVE / "C.csv")},
        "D": 0.5,
    }
    assert_is(read(table), second_order)


@pytest.mark.parametrize(
    ("name", "variable", "words"),
    [
        ("workspace.mat", None, "several models"),
        ("workspace.txt", "laed", "it holds: "),
        ("workspace.mat", "pair", "pair{1}"),
        ("workspace.mat", "pair(0)", "from 1"),
        ("workspace.mat", "design", "no whole model"),
        ("workspace.txt", "handle", "full(double(x))"),
        ("loose_binary.mat", None, "save('-v7'"),
        ("A.txt", None, "A = {file = ...}"),
        ("absent.mat", None, "there is no file"),
    ],
)
def test_what_is_not_one_model(name, variable, words):
    assert words in refusal({"file": OCTAVE / name, "variable": variable})


def test_forms(save):
    assert_is(read(save(**MATRICES)), second_order)
    assert_is(read(save(Numerator=[0.5, 3.5, 9.5], DEN=[1, 3, 5], dt=0)), second_order)
    assert_is(
        read(save(z=[], p=[-1], k=3, input_delay=0.1)), lambda s: 3 * np.exp(-s / 10) / (s + 1)
    )
    assert "holds both" in refusal(save(**MATRICES, **LAG_IN_Z))
    assert "NaN" in refusal(save(num=[np.nan], den=[1, 1]))
    assert "E may or may not" in refusal(save(**MATRICES, E=[[1, 0], [0, 2]], Q=1))


def test_timing_under_another_name_is_not_overlooked(save):
    table = save(num=[1], den=[1, 1], dead_time=0.3)
    assert "dead_time may or may not" in refusal(table)
    parts = {"num": "num", "den": "den", "delay": "dead_time"}
    assert_is(read(table | {"variable": parts}), lambda s: np.exp(-0.3 * s) / (s + 1))
    assert "discrete = true or" in refusal(save(**LAG_IN_Z, fs=1000))
    assert "is 0.001 s" in refusal(save(**LAG_IN_Z, fs=1000) | {"discrete": True})


def test_the_properties_of_matlabs_objects(tmp_path):
    def cell(value):
        held = np.empty((1, 1), dtype=object)
        held[0, 0] = value
        return held

    common = {"Ts": 0.0, "TimeUnit": "seconds", "InputDelay": 0.1, "OutputDelay": 0.0}
    common |= {"Name": "", "InputName": cell(""), "UserData": np.zeros((0, 0))}
    models = {
        "ss": {"A": -2.0, "B": 1.0, "C": 3.0, "D": 0.0, "E": [], "InternalDelay": np.zeros((0, 1))},
        "tf": {"Numerator": cell([0.0, 3]), "Denominator": cell([1.0, 2]), "Variable": "s"},
        "zpk": {"Z": cell(np.zeros((0, 1))), "P": cell(-2.0), "K": 3.0, "IODelay": 0.0},
    }
    for properties in models.values():
        savemat(path := tmp_path / "model.mat", {"m": properties | common})
        assert_is(read({"file": path}), lambda s: 3 * np.exp(-0.1 * s) / (s + 2))


def test_a_sample_time_must_agree(save):
    assert_is(read(save(**LAG_IN_Z, Ts=H)), lambda z: 0.1 / (z - 0.9), discrete=True)
    if (table := save(**LAG_IN_Z, dt=True))["file"].suffix != ".mat":
        assert read(table).sample_time == H
    assert read(save(**LAG_IN_Z, Ts=-1)).sample_time == H
    assert read(save(**LAG_IN_Z, Ts=np.float32(H))).sample_time == H
    assert "is 0.01 s, but sample_time is 0.02 s" in refusal(save(**LAG_IN_Z, Ts=0.01))
    assert "is continuous" in refusal(save(**LAG_IN_Z, Ts=0) | {"discrete": True})
    assert "both Ts and dt" in refusal(save(**LAG_IN_Z, Ts=H, dt=0.001))


def test_a_sample_time_beside_a_continuous_model_is_asked_about(save):
    table = save(num=[2, 1], den=[1, 0], Ts=H)
    assert "discrete = true or discrete = false" in refusal(table)
    assert_is(read(table | {"discrete": False}), lambda s: 2 + 1 / s)
    assert_is(read(table | {"discrete": True}), lambda z: 2 + 1 / z, discrete=True)


def test_a_sample_time_outside_the_struct(tmp_path):
    path = tmp_path / "m.mat"
    savemat(path, {"K": MATRICES, "Kd": LAG_IN_Z, "Ts": 0.01})
    assert_is(read({"file": path, "variable": "K"}), second_order)
    assert "discrete = true or" in refusal({"file": path, "variable": "Kd"})
    assert "is 0.01 s" in refusal({"file": path, "variable": "Kd", "discrete": True})


@pytest.mark.parametrize("discrete", [False, True])
def test_a_delay_for_each_path(save, discrete):
    A, B, C = (
        np.diag([0.5, 0.2] if discrete else [-1.0, 0.0]),
        np.eye(2),
        np.array([[1, 2], [3, 4]]),
    )
    unit = 1 if discrete else H
    paths, inputs, outputs = np.array([[0, 1], [4, 0]]), np.array([[1, 2]]), np.array([[0], [3]])
    delays = {"IODelay": paths * unit, "InputDelay": inputs.T * unit, "OutputDelay": outputs * unit}
    model = read(save(A=A, B=B, C=C, Ts=H * discrete, **delays))

    def formula(x):
        late = (x if discrete else np.exp(x * H)) ** -(paths + inputs + outputs)
        return C / (x - A.diagonal()) * late

    assert_is(model, formula, discrete)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"InternalDelay": 0.1}, "internal delays"),
        ({"InputDelay": -1}, "negative"),
        ({"InputDelay": [1, 2]}, "does not fit"),
        ({"Ts": H, "InputDelay": 0.04}, "counts samples"),
        ({"TimeUnit": "minutes"}, "chgTimeUnit"),
    ],
)
def test_timing_that_cannot_be_kept(save, extra, words):
    assert words in refusal(save(**LAG_IN_Z, **extra))


def test_a_saved_frequency_response(tmp_path):
    omega = np.union1d(np.geomspace(0.01, 200, 30), OMEGA)
    data = np.array([[second_order(1j * omega), 1 / (1j * omega + 1)]])
    frd = {"Frequency": omega[:, None] / (2 * np.pi), "ResponseData": data}
    savemat(path := tmp_path / "frd.mat", {"named": frd | {"FrequencyUnit": "Hz"}, "bare": frd})
    for table in ({"variable": "named"}, {"variable": "bare", "units": "hz"}):
        assert_is(read({"file": path, **table}), lambda s: [second_order(s), 1 / (s + 1)])
    assert "no unit" in refusal({"file": path, "variable": "bare"})
    assert "contradicts" in refusal({"file": path, "variable": "named", "units": "rad/s"})


@pytest.mark.parametrize(
    "text",
    [
        "num,0.5,3.5,9.5\nden,1,3,5\n",
        "Lead filter;;;\n\nNum;0,5;3,5;9,5\r\nDen;1;3;5\r\n;;;",
        "A\n0,1\n-5,-3\nB\n0\n1\nC\n7,2\nD\n0.5\n",
        "A\t0\t1\n\t-5\t-3\nB\t0\n\t1\nC\t7\t2\nD\t0,5\n",
        "A =\n\n   0   1\n  -5  -3\n\nB =\n 0\n 1\nC =\n 7 2\nD = 0.5\n",
    ],
)
def test_named_rows_in_csv(tmp_path, text):
    (path := tmp_path / "model.csv").write_text(text)
    assert_is(read({"file": path}), second_order)


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def test_what_only_matlab_reads_names_the_line_that_saves_it(tmp_path):
    stream = io.BytesIO()
    savemat(stream, {"K": MATRICES})
    # A class object, laid out as MATLAB does: flags, its name, its type system and its class.
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    (path := tmp_path / "m.mat").write_bytes(stream.getvalue() + opaque)
    assert_is(read({"file": path, "variable": "K"}), second_order)
    assert "several models: K, sys" in refusal({"file": path})
    assert "m = get(sys)" in refusal({"file": path, "variable": "sys"})
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF")
    assert "'-struct', 's', '-v7'" in refusal({"file": path})


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    np.savez(path := tmp_path / "m.npz", sys=np.array([Trap(tmp_path / "sprung")]))
    assert "pickle" in refusal({"file": path})
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "written",
    ["'Mes modèles\\new.MAT'", '"mes mode\u0300les\\new.mat"', '"./Mes modèles/new.mat "'],
)
def test_paths_as_windows_and_macos_write_them(tmp_path, written):
    (tmp_path / "Mes modèles").mkdir()
    savemat(tmp_path / "Mes modèles" / "new.mat", MATRICES)
    text = f'name = "a"\nsample_time = 0.02\n[controller]\nfile = {written}\n'
    (design := tmp_path / "a.toml").write_text(text, "utf-8")
    assert_is(problem_of(design).loop.diagram.block.design, second_order)


def test_initial_states_are_those_of_the_file_only(save):
    def start(plant):
        keys = {
            "controller": 1,
            "sample_time": H,
            "scenario": {"initial_state": [1, 2], "duration": 1},
        }
        problem = problem_of(zedloop.Design(plant={"file": str(plant["file"])}, **keys))
        return problem.scenarios[0].initial_state

    assert start(save(**MATRICES)).tolist() == [1, 2]
    with pytest.raises(zedloop.DesignError, match="chose the plant's states"):
        start(save(num=[1], den=[1, 3, 5]))
