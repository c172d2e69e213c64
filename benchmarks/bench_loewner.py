"""Loewner interpolation beside pyMOR's on the same data, and the cost of refinement."""

import sys
from pathlib import Path

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.loewner import LoewnerReductor
from timing import Results, best_time, default_check_time

from zedloop.engine.analysis.hsdma import hsdma_delay_margin
from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.loewner.discretize import loewner
from zedloop.engine.fitting.discretization_error import discretization_error, hold
from zedloop.engine.fitting.loewner import Pencil, to_circle
from zedloop.engine.models.frequency import Response
from zedloop.engine.models.frequency_model import from_fractions
from zedloop.engine.models.quasi_polynomials import S, exp
from zedloop.engine.models.state_space import StateSpace

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.models import PAPER_CONTROLLER, PAPER_PLANT, random_stable

RESONANT = (1 + 0.05 * S / 2**0.5 + S**2 / 2) / (
    (1 + 0.1 * S + S**2) * (1 + 0.05 * S / 5**0.5 + S**2 / 5)
)
NETWORK = 1 / (S**2 + 2 * exp(-1.2 * S) - 1.75 * exp(-1.5 * S))


def beside_pymor(results, name, model, h, order):
    omega = np.linspace(1e-3, np.pi / h - 1e-3, 100)
    values = (Response(model) if isinstance(model, StateSpace) else model)(omega) / hold(omega, h)

    def ours():
        return to_circle(Pencil(omega * h, values).model(order), h)

    def theirs():
        return LoewnerReductor(np.exp(1j * omega * h), values).reduce(r=order)

    A, B, C, _, E = theirs().to_matrices()
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    their_error = discretization_error(model, StateSpace(A, B, C, np.zeros(values.shape[1:]), h))
    their_time = 1e3 * best_time(theirs, 15)
    results.add(f"{name}: interpolation, ms (goal: pyMOR's)", 1e3 * best_time(ours, 15), their_time)
    error = discretization_error(model, ours())
    results.add(f"{name}: its error, % (goal: pyMOR's + 0.1%)", error, 1.001 * their_error)


def main():
    set_log_levels({"pymor": "ERROR"})
    results, rng = Results(), np.random.default_rng(0)
    resonant, network = (from_fractions([[g]]) for g in (RESONANT, NETWORK))
    beside_pymor(results, "resonant, order 4", resonant, 0.4, 4)
    beside_pymor(results, "delays, order 10", network, 0.2, 10)
    beside_pymor(results, "2 by 2, order 8", random_stable(rng, 8, 2, 2), 0.2, 8)
    error = discretization_error(resonant, loewner(resonant, 0.4, 4).model)
    results.add("resonant, order 4: refined error, %", error, 0.585)
    error = discretization_error(network, loewner(network, 0.2, 10).model)
    results.add("delays, order 10: refined error, %", error, 0.016)

    check = default_check_time()
    for channels in (1, 3):
        model = random_stable(rng, 50, channels, channels)
        seconds = best_time(lambda model=model: loewner(model, 0.2, 50), 2)
        name = f"refining 50 states, {channels} by {channels} ({seconds:.2g} s), in default checks"
        results.add(name, seconds / check, 10)
    sampled = tustin(PAPER_CONTROLLER, 0.02)
    results.add(
        "HSDMA, 2 states, ms", 1e3 * best_time(lambda: hsdma_delay_margin(PAPER_PLANT, sampled)), 50
    )
    results.finish()


if __name__ == "__main__":
    main()
