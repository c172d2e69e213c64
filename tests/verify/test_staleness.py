"""`generate --check` forgives another machine's last digits, and nothing else."""

import control
import numpy as np
import pytest
from support.designs import EXAMPLES, run_command

import zedloop

SPEED = EXAMPLES / "speed.toml"


def test_stale_and_missing_files_give_a_diff_and_stay_as_they_are(tmp_path, capsys):
    command = ("generate", SPEED, "-o", tmp_path / "src", "--check")
    assert run_command(capsys, *command).status == 1
    assert not list(tmp_path.iterdir())
    files = zedloop.generate(SPEED, tmp_path / "src").files
    for path in files:
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    before = [path.read_bytes() for path in files]
    assert run_command(capsys, *command).status == 0
    ran = run_command(capsys, *command, "--set", "controller.tf=(0.4160001 s + 1) / (0.139 s + 1)")
    assert ran.status == 1
    assert "+ * Controller:   (0.4160001 s" in ran.out
    assert "zoh" in run_command(capsys, *command, "--set=discretize.method=zoh", "--json").out
    assert [path.read_bytes() for path in files] == before


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.86577183f", "0.8658f"),
        ("> 24.0f", "> 25.0f"),
        ("0.02f", "0.01f"),
        ("!speed_usable(&in[0])", "false"),
        ("out0 - (2.8590603f", "out0 + (2.8590603f"),
        ("    return SPEED_OK;", "    if (in0 == 7.5f) { out[0] = 0.0f; }\n    return SPEED_OK;"),
        ("const float in0 = in[0];", "const float in0 = in[0]; s = 0;"),
        ("const float in0 = in[0];", "const float in0 = oops;"),
        ("The output.", "Tuned on the bench."),
    ],
)
def test_an_edit_is_stale(tmp_path, old, new):
    for path in zedloop.generate(SPEED, tmp_path).files:
        path.write_text(path.read_text().replace(old, new))
    assert zedloop.generate(SPEED, tmp_path, check=True).passed is False


def test_scheduled_code_is_run_where_its_text_differs(tmp_path):
    design = zedloop.Design(controller="1 / (p s + 1)", parameters={"p": [1, 2]}, sample_time=0.1)
    code = zedloop.generate(design, tmp_path).files[1]
    text = code.read_text()
    for written, passed in (("0.0f + in[0];", True), ("1.001f * in[0];", False)):
        code.write_text(text.replace("in0 = in[0];", f"in0 = {written}"))
        assert code.read_text() != text
        assert zedloop.generate(design, tmp_path, check=True).passed is passed


def test_a_retuned_weight_is_stale_even_within_the_rounding_of_q15(tmp_path):
    code = {"arithmetic": "q15", "input_range": 1, "output_range": 1000}
    one, other = (
        zedloop.Design(controller=control.ss(-3, 3, gain, 0), sample_time=0.1, code=code)
        for gain in (1.3, 1.31)
    )
    zedloop.generate(one, tmp_path)
    assert zedloop.generate(other, tmp_path, check=True).passed is False


def test_the_harness_and_self_test_follow_the_committed_bits(tmp_path):
    # These two gains lie either side of the middle between two float32 numbers.
    one, other = (
        zedloop.Design(controller={"num": [gain], "den": [1]}, sample_time=0.01)
        for gain in (1.5 + 2.0**-24 - 2.0**-52, 1.5 + 2.0**-24 + 2.0**-52)
    )
    extras = {"package": "platformio", "harness": True, "self_test": True}
    for design, name in ((one, "one"), (other, "other")):
        zedloop.generate(design, tmp_path / name, **extras)
    assert zedloop.generate(other, tmp_path / "one", check=True, **extras)
    harness = "src/controller_harness.c"
    (tmp_path / "one" / harness).write_text((tmp_path / "other" / harness).read_text())
    assert harness in zedloop.generate(other, tmp_path / "one", check=True, **extras)["diff"]


def random_matrices(rng):
    """With repeated poles and hidden zeros, where the last digits decide the realisation."""
    states, channels = rng.integers(3, 6), rng.integers(1, 3)
    A = np.diag(-rng.choice(10 ** rng.uniform(0, 2, 3), states))
    A[0, 1], A[1, 0] = rng.choice([0, 20]) * np.array([1, -1])
    B = rng.normal(size=(states, channels)) * (rng.random((states, channels)) < 0.8)
    Q = np.linalg.qr(rng.normal(size=(states, states)))[0]
    C, D = rng.normal(size=(channels, states)), rng.normal(size=(channels, channels))
    return [Q @ A @ Q.T, 10 * Q @ B, C @ Q.T, D]


def test_a_few_ulps_are_forgiven_and_a_thousandth_is_not(tmp_path):
    differing = 0
    for seed, arithmetic in enumerate(["float32", "float64", "float32", "q31", "float32"]):
        rng = np.random.default_rng(seed)
        matrices, code = random_matrices(rng), {"arithmetic": arithmetic}
        code |= {"input_range": 1, "output_range": 64} if arithmetic == "q31" else {}
        nudged = [M * (1 + rng.integers(-3, 4, M.shape) * 2.0**-52) for M in matrices]
        changed = [M * factor for M, factor in zip(matrices, (1.001, 1, 1, 1), strict=True)]
        here, elsewhere, retuned = (
            zedloop.Design(
                # As an object, so that the header does not quote it and give the change away.
                controller={"model": control.ss(*each)} | ({"limits": [-5, 5]} if seed % 3 else {}),
                sample_time=0.01,
                code=code,
            )
            for each in (matrices, nudged, changed)
        )
        code_file = zedloop.generate(here, tmp_path / "here").files[1]
        other_file = zedloop.generate(elsewhere, tmp_path / "elsewhere").files[1]
        differing += code_file.read_text() != other_file.read_text()
        assert zedloop.generate(elsewhere, tmp_path / "here", check=True)["diff"] == "", seed
        assert zedloop.generate(retuned, tmp_path / "here", check=True).passed is False, seed
    assert differing >= 2
