"""The arithmetic that the throttle PID's Delta loop costs in each step, against dense LU."""

from timing import Results

from zedloop.codegen.blocks.scheduled.lowering import generate_scheduled
from zedloop.codegen.options import CodeOptions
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
        code = generate_scheduled(
            discretize_lfr(model, method, 1e-3, degree), CodeOptions("throttle")
        )
        size, count = code.details["delta_size"], code.details["delta_operations"]
        dense = dense_operations(size)
        name = f"{method} {degree}" if degree else method
        goal = 30 if method == "trapezoidal" else dense
        results.add(
            f"{name}: operations to solve Delta of size {size} (dense LU: {dense})", count, goal
        )
    results.finish()


if __name__ == "__main__":
    main()
