"""Draws the README's picture from the compiled code of examples/slow_servo.toml."""

from pathlib import Path

from matplotlib.figure import Figure

import zedloop
from zedloop import pipeline
from zedloop.verify.problem import Scope

HERE = Path(__file__).parent
LINES = {"tustin": ("Tustin", "#d95f02"), "closed-loop": ("Fitted in the loop", "#1b6ca8")}

page = Figure(figsize=(7.5, 3), layout="constrained")
axis = page.subplots()
for method, (label, colour) in LINES.items():
    design = zedloop.load(HERE.parent / "examples/slow_servo.toml", {"discretize.method": method})
    outcome = pipeline.run(design._parsed.problem(), Scope(traced=True)).outcomes[0]
    traces = outcome.traces
    axis.plot(
        traces.time, traces.output, colour, label=f"{label}: {outcome.overshoot:.0f}% overshoot"
    )
axis.plot(traces.time, traces.analog, "k--", linewidth=1, label="Analog design")
axis.set(xlim=(0, 8), ylim=(0, 2.5), xlabel="Time (s)", ylabel="Position")
axis.set_title("One servo, sampled at 3.2 Hz, under two first-order controllers", fontsize=11)
axis.legend(frameon=False, ncols=3, loc="upper center", fontsize=9)
axis.spines[["top", "right"]].set_visible(False)
page.savefig(HERE / "slow-servo.png", dpi=110)
