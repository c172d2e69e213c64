"""The arithmetic that the throttle PID's Delta loop costs in each step, against dense LU."""

import numpy as np
from timing import Results

from zedloop.codegen.arithmetic.floating.emitter import FloatEmitter
from zedloop.codegen.blocks.kernel import Locals
from zedloop.codegen.blocks.scheduled.dynamics import equations
from zedloop.codegen.interface import Interface
from zedloop.codegen.ir.passes import count_operations
from zedloop.engine.discretize.methods import discretize_lfr
from zedloop.engine.models.scheduled.expression import symbol
from zedloop.engine.models.scheduled.realize import from_pid


def dense_operations(n):
    """Forming I - D11 Delta, its LU factors, two substitutions, and w = Delta z."""
    return (n * n + n) + sum(k + 2 * k * k for k in range(n)) + (2 * n * n - n) + n


def main():
    p = symbol("p")
    Ti, Td = -0.3074 * p**3 + 0.6981 * p**2 - 0.5325 * p + 0.165, 0.01 * p + 0.003
    model = from_pid(35000, 35000 / Ti, 35000 * Td, Td / 10, {"p": (0, 1)})
    results = Results()
    results.add("throttle PID from expressions: size of Delta", model.size, at_most=4)
    for method, degree in (("trapezoidal", None), ("pade", 1), ("pade", 2), ("pade", 3)):
        sampled = discretize_lfr(model, method, 1e-3, degree)
        own, code = Locals(Interface("throttle", 1, 1, 1)), FloatEmitter("float32", False)
        step = equations(sampled, np.zeros(sampled.states, dtype=bool), own.inputs, own, code)
        size, count = step.size, count_operations(step.solve).total
        dense = dense_operations(size)
        name = f"{method} {degree}" if degree else method
        goal = 30 if method == "trapezoidal" else dense
        results.add(
            f"{name}: operations to solve Delta of size {size} (dense LU: {dense})", count, goal
        )
    results.finish()


if __name__ == "__main__":
    main()
