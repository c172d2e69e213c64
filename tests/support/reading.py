"""Designs that are only read, and what their models do."""

import numpy as np
import pytest
from support.examples import ROOT

import zedloop
from zedloop.engine.models.frequency_model import FrequencyModel

OCTAVE = ROOT / "tests" / "data" / "octave"
H = 0.02
OMEGA = np.array([0.13, 0.9, 4.7, 31.0])


def read(table, **keys):
    """The engine's model for this controller table."""
    table = {k: str(v) if k == "file" else v for k, v in table.items()}
    design = zedloop.Design(controller=table, **{"sample_time": H, **keys})
    return design._parsed.loop.diagram.block.design


def refusal(table, **keys):
    with pytest.raises(zedloop.DesignError) as caught:
        read(table, **keys)
    assert caught.value.key
    assert caught.value.remedy
    return str(caught.value)


def response(model, omega=OMEGA):
    """(frequencies, outputs, inputs), by plain linear solves."""
    if isinstance(model, FrequencyModel):
        return model(omega)
    points = np.exp(1j * omega * model.sample_time) if model.sample_time else 1j * omega
    A, B, C, D = model.A, model.B, model.C, model.D
    values = np.array([C @ np.linalg.solve(x * np.eye(len(A)) - A, B) + D for x in points])
    return values * np.exp(-1j * omega * model.delay)[:, None, None]


def assert_is(model, formula, discrete=False, omega=OMEGA, rtol=1e-9):
    """`formula` is a function of s, or of z."""
    assert bool(getattr(model, "sample_time", None)) == discrete
    points = np.exp(1j * omega * H) if discrete else 1j * omega
    wanted = np.array([np.atleast_2d(formula(x)) for x in points])
    found = response(model, omega)
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=1e-3 * rtol * np.abs(wanted).max())
