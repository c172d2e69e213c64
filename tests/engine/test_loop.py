"""A Loop's linearisation, against python-control's interconnection of the same parts."""

import control
import numpy as np
import pytest
from support.designs import problem_of

import zedloop
from zedloop import pipeline
from zedloop.engine.analysis.response import closed_system
from zedloop.engine.analysis.stability import stability
from zedloop.formats.python_control import to_control

H = 0.05


def sampled_loop(**keys):
    return pipeline.discretized(problem_of(zedloop.Design(sample_time=H, **keys)))[0]


def scheduled_loop():
    return sampled_loop(
        parameters={"p": [1, 3], "q": [0.5, 2]},
        controller="p (s + 1) / (s + 8)",
        plant={"tf": "q / (s (s + 2))", "delay": H},
        antialias="1 / (0.02 s + 1)",
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_linearised_loop_has_the_poles_of_its_frozen_parts(seed):
    p, q = np.random.default_rng(seed).uniform([1, 0.5], [3, 2])
    s, z = control.tf("s"), control.tf([1, 0], 1, H)
    plant = control.c2d(q / (s * (s + 2) * (0.02 * s + 1)), H) / z
    expected = control.feedback(plant * control.c2d(p * (s + 1) / (s + 8), H, "tustin")).poles()
    # A point may be given by name, in any order.
    poles = closed_system(scheduled_loop().linearize({"q": q, "p": p}))[0].poles()
    assert np.sort_complex(poles[np.abs(poles) > 1e-7]) == pytest.approx(
        np.sort_complex(expected), abs=1e-7
    )


def test_a_point_outside_the_box_is_clamped():
    loop = scheduled_loop()
    outside, corner = (to_control(loop.linearize(p).controller) for p in ([9, 0], [3, 0.5]))
    assert outside(0.3j) == corner(0.3j)


def test_a_time_invariant_loop_is_a_scheduled_one_with_no_parameters():
    plain = sampled_loop(
        controller="2 (s + 1) / (s + 8)",
        plant={"tf": "1.5 / (s (s + 2))", "delay": H},
        antialias="1 / (0.02 s + 1)",
    )
    assert plain.grid(9).shape == (1, 0)
    frozen, found = stability(scheduled_loop().freeze([2, 1.5])), stability(plain)
    assert found.delay.common == pytest.approx(frozen.delay.common)
    assert found.margins.phase == pytest.approx(frozen.margins.phase)
