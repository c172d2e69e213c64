import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import optimize
from support.models import CLASSICAL, PAPER_CONTROLLER, PAPER_PLANT, random_stable

from zedloop.engine.analysis import hsdma
from zedloop.engine.analysis.hsdma import hsdma_delay_margin, to_continuous
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.state_space import diagonal, static
from zedloop.engine.models.zpk import from_polynomials


@pytest.mark.parametrize(
    ("h", "method", "margin"),
    [
        (0.02, "tustin", 0.325484),
        (0.02, "forward-euler", 0.328211),
        (0.02, "backward-euler", 0.322686),
        (0.02, "zoh", 0.312631),
        (0.05, "forward-euler", 0.332671),
        (0.1, "tustin", 0.327884),
        (0.15, "tustin", 0.331020),
        (0.15, "backward-euler", 0.308688),
        (5e-5, "tustin", 0.325384),
    ],
)
def test_the_papers_loop(h, method, margin, monkeypatch):
    controller = CLASSICAL[method](PAPER_CONTROLLER, h)
    for stabilize in (False, True):
        monkeypatch.setattr(hsdma, "to_continuous", partial(to_continuous, stabilize=stabilize))
        assert hsdma_delay_margin(PAPER_PLANT, controller) == pytest.approx(margin, abs=2e-6)


def test_nominal_delays_are_taken_off():
    controller = replace(tustin(PAPER_CONTROLLER, 0.02), delay=0.04)
    margin = hsdma_delay_margin(replace(PAPER_PLANT, delay=0.1), controller)
    assert margin == pytest.approx(0.325484 - 0.14, abs=2e-6)


def test_static_controllers():
    integrator = from_polynomials([1], [1, 0])
    assert hsdma_delay_margin(integrator, static(2.0, 0.1)) == pytest.approx(np.pi / 4)
    assert hsdma_delay_margin(PAPER_PLANT, static(1.0, 0.1)) == math.inf
    both = hsdma_delay_margin(diagonal(integrator, 2), static([[3, 1], [1, 3]], 0.1))
    assert both == pytest.approx(np.pi / 8)


def test_a_pi_against_its_response_on_the_circle():
    def loop(omega):
        z = np.exp(0.1j * omega)
        return (2 + 0.3 * z / (z - 1)) / (1j * omega + 1)

    omega = optimize.brentq(lambda w: abs(loop(w)) - 1, 0.1, 30)
    margin = hsdma_delay_margin(
        from_polynomials([1], [1, 1]), from_polynomials([2.3, -2], [1, -1], 0.1)
    )
    assert margin == pytest.approx(np.angle(-loop(omega)) / omega, rel=1e-6)


@pytest.mark.parametrize(
    "discrete",
    [
        from_polynomials(np.hanning(12), np.eye(1, 12)[0], 0.1),
        from_polynomials([1, 0.3], np.poly([1, 1, 0.2]), 0.1),
        from_polynomials([1, 0.3], [1, 1.9, 0.95], 0.1),
        tustin(random_stable(np.random.default_rng(0), 12, 2, 3, speeds=(0.3, 100)), 0.1),
        tustin(random_stable(np.random.default_rng(1), 200, 2, 2), 5e-5),
    ],
)
def test_the_continuous_model_has_the_same_response(discrete):
    omega = np.linspace(1e-3, 1, 333) * np.pi / discrete.sample_time
    fit, wanted = to_continuous(discrete), Response(discrete)(omega)
    assert fit.model.sample_time is None
    np.testing.assert_allclose(
        Response(fit.model)(omega), wanted, 1e-5, 1e-5 * np.median(abs(wanted))
    )


def test_stabilising_removes_the_interpolants_unstable_poles():
    discrete = tustin(PAPER_CONTROLLER, 0.02)
    assert to_continuous(discrete).model.poles().real.max() > 0
    stable = to_continuous(discrete, stabilize=True)
    assert stable.model.poles().real.max() < 0
    assert stable.error < 1e-5
