"""Fixed-point design files, through the whole check."""

import numpy as np
import pytest
from support.designs import problem_of
from support.examples import ROOT
from support.integer_code import Program, errors, response, worst_case
from support.models import PAPER_CONTROLLER, PAPER_PLANT

import zedloop
from zedloop import pipeline
from zedloop.codegen.driver import generate

EXAMPLES = [ROOT / f"examples/{name}_q15.toml" for name in ("lowpass", "current")]


def paper_loop(folder, code):
    def table(model):
        return "".join(f"{name} = {getattr(model, name).tolist()}\n" for name in "ABCD")

    path = folder / "loop.toml"
    path.write_text(
        f'format = 1\nname = "loop"\nsample_time = 0.02\n[controller]\n{table(PAPER_CONTROLLER)}'
        f"[plant]\n{table(PAPER_PLANT)}[code]\n{code}"
    )
    return zedloop.check(zedloop.load(path))


def test_the_papers_loop_keeps_its_margin_in_q15_on_a_cortex_m0plus(tmp_path):
    code = 'arithmetic = "q15"\ninput_range = 2\noutput_range = 100\ntarget = "cortex-m0plus"\n'
    report = paper_loop(tmp_path, code)
    assert report["passed"]
    assert report["target"]["bit_exact"]
    for kind in ("exact", "simulated"):
        # The margin in floats.
        assert report["delay_margin"][kind] == pytest.approx(0.315565, rel=0.02)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_examples_bound_is_not_idle(path, tmp_path):
    problem = problem_of(path)
    diagram = pipeline.discretized(problem)[0].diagram
    model, generated = diagram.model, generate(diagram, problem.code)
    if generated.fixed_point["antiwindup"]:
        # Noise about a slow rise, for as long as the output stays inside its limits.
        counts = np.random.default_rng(0).integers(-300, 360, (20_000, 1))
        exact = response(model, counts * generated.source.interface.input_scales)
        counts = counts[np.maximum.accumulate(np.abs(exact[:, 0])) < diagram.limits.max()]
    else:
        counts = worst_case(generated, 2000, model, generated.diagram.model) * 9 // 10
    seen = errors(generated, model, counts, Program(tmp_path, generated).run(generated, counts))
    assert seen <= generated.fixed_point["error_bound"] <= 20 * seen
