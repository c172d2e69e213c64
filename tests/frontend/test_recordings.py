"""Frequency responses and signals, as instruments and spreadsheets save them."""

import numpy as np
import pytest
from support.designs import problem_of
from support.reading import H, assert_is, read, refusal

import zedloop
from zedloop import pipeline
from zedloop.cosim.scenario import with_durations

HZ = np.array([0.01, 0.05, 0.25, 1, 2.5, 7.854, 12, 20, 50, 1250])
OMEGA = 2 * np.pi * HZ


def lag(s):
    return 30 * np.exp(-0.01 * s) / (s + 2) ** 2


G = lag(1j * OMEGA)
DB, DEG = 20 * np.log10(abs(G)), np.angle(G, deg=True)
HEADER = "Frequency (Hz),Gain (dB),Phase (°)"


def rows(*columns, between=","):
    lines = (between.join(f"{x:.10g}" for x in row) for row in zip(*columns, strict=True))
    return "\n".join(lines) + "\n"


BODE = rows(HZ, DB, DEG)
CLEAN = f"{HEADER}\n{BODE}"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return {"file": str(path)}

    return write


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (CLEAN.replace("\n", "\r\n"), {}),
        (CLEAN.replace("\n", "\r"), {}),
        (CLEAN.replace("\n", ",,\n\n,,,,\n").replace(",", " , ").upper(), {}),
        (CLEAN.replace("-", "−") + "End of sweep\n", {}),
        (CLEAN.replace(",", "\t").replace(".", ","), {}),
        (CLEAN.replace(",", "  "), {}),
        (EUROPEAN, {}),
        ("sep=;\n" + EUROPEAN.replace("1250;", "1.250,0;"), {}),
        ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1], {}),
        (f"Bode plot, motor 2\nPoints,10\nStart,0.01,Stop,1250\n\n{CLEAN}", {}),
        (f"% Analyser\n% {CLEAN}", {}),
        ("# f_hz mag_db phase_deg\n" + rows(HZ, DB, DEG % 360, between=" "), {}),
        (f"Freq,Gain,Phase\n[Hz],[dB],[deg]\n{BODE}", {}),
        ("phaseRad,freqkHz,Magnitude (V/V)\n" + rows(np.angle(G), HZ / 1e3, abs(G)), {}),
        ("omega_rad_s,re,im\n" + rows(OMEGA[::-1], G.real[::-1], G.imag[::-1]), {}),
        ("w [rad/sec],|G| [abs],arg [radians]\n" + rows(OMEGA, abs(G), np.unwrap(np.angle(G))), {}),
        (
            "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)\n"
            + rows(range(10), HZ, HZ * 0 + 0.2, DB, DEG),
            {},
        ),
        (
            "Frequency (Hz);Trace 1: Gain: Real ();Trace 1: Gain: Imaginary ();"
            "Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)\n"
            + rows(HZ, G.real, G.imag, DB, DEG, between=";"),
            {},
        ),
        (
            "Freq.\tV(out)\n"
            + "".join(
                f"{f:e}\t({d:.9e}dB,{p:.9e}°)\n" for f, d, p in zip(HZ, DB, DEG, strict=True)
            ),
            {},
        ),
        (BODE, {"units": ["Hz", "dB", "deg"]}),
        (rows(DEG, OMEGA, abs(G)), {"units": [" Degrees", "RAD/S", "abs"]}),
        ("f,Gain (dB),Phase (deg)\n" + BODE, {"units": "Hz"}),
        (rows(HZ, HZ, DB, DEG), {"columns": [2, 3, 4], "units": ["Hz", "dB", "deg"]}),
        (
            "Frequency (Hz),Ch 1 Magnitude (dB),Ch 2 Magnitude (dB),Ch 2 Phase (deg)\n"
            + rows(HZ, 0 * HZ, DB, DEG),
            {"columns": ["frequency", "Ch 2 Magnitude", 4]},
        ),
    ],
)
def test_one_response_saved_in_many_ways(saved, text, keys):
    model = read(saved(text) | keys)
    np.testing.assert_allclose(model.frequencies, OMEGA, rtol=1e-9)
    assert_is(model, lag, omega=model.frequencies, rtol=1e-7)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert_is(read(saved(CLEAN, encoding)), lag, omega=OMEGA, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (BODE, {}, 'units = ["Hz", "dB", "deg"]'),
        (CLEAN.replace(" (Hz)", ""), {}, "'Frequency' gives no unit"),
        (CLEAN.replace(" (dB)", ""), {}, '"dB", "abs"'),
        (CLEAN.replace("dB", "dBm"), {}, "gives no unit"),
        (CLEAN.replace("Hz", "mHz"), {}, "gives no unit"),
        (CLEAN.replace("Frequency", "log10 Frequency"), {}, "not clear"),
        (CLEAN.replace("Gain", "Attenuation"), {}, "not clear"),
        (CLEAN.replace("Phase", "Phase lag"), {}, "not clear"),
        (CLEAN.replace("dB", "abs"), {}, "negative magnitude"),
        (CLEAN, {"units": "rad/s"}, "says Hz, but units says rad/s"),
        (CLEAN, {"columns": [0, 1, 2]}, "numbers from 1"),
        (CLEAN, {"discrete": True}, "discrete does not apply"),
        (CLEAN.replace("\n0.25,", "\nNaN,"), {}, "line 4 has 'NaN'"),
        (CLEAN.replace("\n0.25,", "\n#N/A,"), {}, "line 4 has '#N/A'"),
        (CLEAN.replace("\n0.01,", "\n,"), {}, "line 2 has an empty cell"),
        (CLEAN + "2000,-3", {}, "line 12 has an empty cell"),
        (CLEAN + CLEAN, {}, "line 12"),
        (CLEAN.replace(".", ","), {}, "semicolons"),
        (EUROPEAN.replace("1250;", "1.250;"), {}, "1.250 or 1250"),
        (EUROPEAN.replace("2,5;", "2.5;"), {}, "decimal mark"),
        (f"{HEADER},Gain 2 (dB)\n" + rows(HZ, DB, DEG, DB), {}, "columns = [1, 3, 4]"),
        (HEADER, {}, "no rows of numbers"),
        ("", {}, "no rows of numbers"),
    ],
)
def test_a_response_that_is_open_or_damaged(saved, text, keys, words):
    assert words in refusal(saved(text) | keys)


def test_a_measured_plant_gives_the_margin_of_its_model(saved):
    hz = np.geomspace(0.005, 80, 60)
    g = 10 / ((2j * np.pi * hz) * (2j * np.pi * hz + 1))
    table = saved(f"{HEADER}\n" + rows(hz, 20 * np.log10(abs(g)), np.angle(g, deg=True)))
    keys = {"controller": "(0.416 s + 1) / (0.139 s + 1)", "sample_time": H}
    measured, modelled = (
        zedloop.generate(zedloop.Design(plant=plant, **keys))["delay_margin"]["exact"]
        for plant in (table, "10 / (s (s + 1))")
    )
    assert measured == pytest.approx(modelled, rel=1e-4)


def signal(table, **keys):
    design = zedloop.Design(controller=1, sample_time=H, scenario={"reference": table, **keys})
    problem = problem_of(design)
    return with_durations(problem.scenarios, pipeline.discretized(problem)[0])[0].reference[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,reference\n0,0\n0.7,1.5\n2,-1\n", {}),
        ("Drive cycle\n\nSpeed (m/s);Time [ms]\n0;0\n1,5;700\n-1;2000", {}),
        ("t_us\tr\n0\t0\n7e5\t1.5\n2e6\t-1\n", {}),
        ("Time,Speed\nms,rad/s\n0,0\n700,1.5\n2000,-1\n", {}),
        ("0,0\n700,1.5\n2000,-1\n", {"units": "ms"}),
        ("time,r\n0,0\n700,1.5\n2000,-1\n", {"units": "ms"}),
        ("t,a,b,note\n0,9,0,off\n0.7,9,1.5,\n2,9,-1,back\n", {"columns": "B"}),
        ("t;r\n0;0\n0.700;1.500\n2.000;-1\n", {}),
        ("t (ms);r\n0;0\n700;1,500\n2.000;-1\n", {"decimal": ","}),
    ],
)
def test_one_signal_saved_in_many_ways(saved, text, keys):
    found = signal(saved(text) | keys)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 0.7, 2], [0, 1.5, -1])
    assert found.level(0.35) == 0


def test_a_signal_with_straight_lines(saved):
    found = signal(saved("t,r\n0,0\n2,3\n") | {"interpolation": "Linear"})
    assert [found.level(t) for t in (1, 5)] == [1.5, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0\n1,1\n", 'units = "s"'),
        ("time (samples),r\n0,0\n1,1\n", "gives no unit"),
        ("step,r\n0,0\n1,1\n", "gives no unit"),
        ("t,a,b\n0,0,0\n1,1,1\n", "columns"),
        ("t;r\n0;0\n1;7,854\n", 'decimal = ","'),
        ("t,r\n0,0\n2,1\n1,1\n", "line 4 has a time"),
        ("t,r\n,5\n1,1\n2,1\n", "line 2 has an empty cell"),
        ("t,r\n0,n/a\n1,1\n2,1\n", "line 2"),
        ("t,r\n0,0\n500,1\n", "before a sample has seen"),
    ],
)
def test_a_signal_that_is_open_or_damaged(saved, text, words):
    with pytest.raises(zedloop.DesignError, match=r"scenario\[0\]") as caught:
        signal(saved(text), duration=10)
    assert words in str(caught.value)
