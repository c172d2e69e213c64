"""For one input and one output, the controllers that meet a bound: one disc per frequency."""

import numpy as np

from zedloop.engine.discretize.closed_loop.analog import adjoint
from zedloop.engine.discretize.closed_loop.lifting import Lifted
from zedloop.engine.models.state_space import Array, ComplexArray


class Discs:
    """|J| <= g exactly where |K - centre| <= radius, for any g above `floor`.

    In bases that start with u and v', K changes only the corner R11 of T. Parrott's theorem then
    gives the disc from the singular values e of R22 and the borders p and q in its basis.
    """

    def __init__(self, lifted: Lifted) -> None:
        U, u = np.linalg.qr(lifted.u, mode="complete")
        V, v = np.linalg.qr(adjoint(lifted.v), mode="complete")
        R = adjoint(U) @ lifted.T @ V
        L, e, Q = np.linalg.svd(R[:, 1:, 1:])
        p, q = (adjoint(L) @ R[:, 1:, :1])[..., 0], (R[:, :1, 1:] @ adjoint(Q))[:, 0]
        self.floor = float(lifted.floor().max())
        self.reach: ComplexArray = u[:, 0, 0] * v[:, 0, 0].conj()
        self._corner, self._squares = R[:, 0, 0], e**2
        self._cross, self._borders = q * e * p, np.abs([p, q]) ** 2

    def scaled(self, g: float) -> tuple[ComplexArray, Array]:
        """The centre and the radius of the disc that holds `reach` times K."""
        w = 1 / (g**2 - self._squares)
        room = (1 - (self._borders * w).sum(axis=2)).clip(0)
        return self._corner + (self._cross * w).sum(axis=1), g * np.sqrt(room[0] * room[1])

    def at(self, g: float) -> tuple[ComplexArray, Array]:
        centre, radius = self.scaled(g)
        return centre / self.reach, radius / np.abs(self.reach)
