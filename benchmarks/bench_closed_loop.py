"""The closed-loop method: what it reaches, and what it costs beside a whole default check."""

import os
import tomllib

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from timing import EXAMPLES, Results, best_time, default_check_time

from zedloop.engine.discretize.classical import tustin
from zedloop.engine.discretize.closed_loop.design import closed_loop
from zedloop.engine.discretize.closed_loop.indices import stability_index
from zedloop.engine.models.state_space import state_space
from zedloop.engine.models.zpk import from_polynomials

SERVO = from_polynomials([10], [1, 1, 0]), from_polynomials([0.416, 1], [0.139, 1])
DESIGN = tomllib.loads((EXAMPLES / "flexible.toml").read_text())
FLEXIBLE = state_space(**DESIGN["plant"]), state_space(**DESIGN["controller"])
# The best Js known, by sample time for the servo and by order for the flexible loop.
SERVO_BEST = {0.0157: 0.0259, 0.0785: 0.1291, 0.157: 0.2610, 0.314: 0.6822, 0.42: 0.9435}
FLEXIBLE_BEST = {2: 0.343, 3: 0.223, 4: 0.174}


def longest(designs, objective):
    return max(best_time(lambda d=design: closed_loop(*d, objective), 2) for design in designs)


def main():
    results, check = Results(), default_check_time()
    servos = [(*SERVO, h, 1) for h in SERVO_BEST]
    flexibles = [(*FLEXIBLE, 2.0, order) for order in FLEXIBLE_BEST]
    for name, designs, best, checks in (
        ("servo", servos, SERVO_BEST, 3),
        ("flexible", flexibles, FLEXIBLE_BEST, 15),
    ):
        for design, known in zip(designs, best.values(), strict=True):
            value = closed_loop(*design, "stability").value
            results.add(f"{name}, h = {design[2]} s, order {design[3]}: Js", value, 1.02 * known)
        for objective in ("response", "stability"):
            ratio = longest(designs, objective) / check
            results.add(f"{name}, {objective}: slowest design / default check", ratio, checks)
    discrete = tustin(SERVO[1], 0.02)
    ratio = best_time(lambda: stability_index(*SERVO, discrete)) / check
    results.add("servo: stability index / default check", ratio, 0.1)
    results.finish()


if __name__ == "__main__":
    main()
