"""The design in words, for the comment at the head of the C."""

import re

from zedloop.design import entries
from zedloop.design.loop import Problem
from zedloop.discretizing import Discretized
from zedloop.engine.models.irrational import FrequencyModel
from zedloop.formats.quantities import duration_text

# A model's keys are quoted in the header only while they are short enough to read.
MOST_QUOTED = 400


def description(problem: Problem, discretized: Discretized) -> dict[str, str]:
    h = problem.sample_time
    lines = {
        "Controller": _describe_model(problem),
        "Input": _describe_input(problem),
        "Method": "discrete as given" if problem.is_discrete else discretized.label,
        "Sample time": f"{duration_text(h)} ({1 / h:.6g} Hz)",
    }
    if problem.limits is not None:
        lines["Limits"] = "; ".join(f"{low:g} to {high:g}" for low, high in problem.limits)
    return lines


def _describe_model(problem: Problem) -> str:
    table, model = problem.spec.controller, problem.controller
    keys = ("tf", "num", "den", "zeros", "poles", "gain", "A", "B", "C", "D")
    given = {key: entries.listed(getattr(table, key)) for key in keys}
    given |= table.pid.model_dump(exclude_unset=True) if table.pid else {}
    text = ", ".join(f"{key} = {value}" for key, value in given.items() if value is not None)
    text = text.removeprefix("tf = ").replace("'", "")
    used = [f"{n} = {v:.10g}" for n, v in problem.context.constants.items() if n in _words(text)]
    text += f", where {', '.join(used)}" * bool(used)
    elsewhere = (
        table.delays or table.E is not None or any(hasattr(v, "file") for v in given.values())
    )
    if elsewhere or not 0 < len(text) <= MOST_QUOTED:
        kind = (
            "a frequency response" if isinstance(model, FrequencyModel) else f"order {model.states}"
        )
        text = f"{kind}, with {model.inputs} input(s) and {model.outputs} output(s)"
    return text + f", delayed by {duration_text(table.delay)}" * bool(table.delay)


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W\d]\w*", text))


def _describe_input(problem: Problem) -> str:
    table = problem.spec.controller
    if table.references is not None or (table.pid is not None and table.pid.is_weighted):
        tracked = [0] if table.references is None else table.references
        return f"the reference for each of the plant's outputs {tracked}, then every measurement"
    if problem.plant is None:
        return "the signal to filter or, in a loop, the reference less the measurement"
    if table.feedback == "positive":
        return "the measurement less the reference"
    return "the reference less the measurement"
