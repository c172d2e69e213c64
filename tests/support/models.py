import numpy as np

from zedloop.engine.discretize.methods import METHODS, ClassicalMethod
from zedloop.engine.models.state_space import block_diagonal, state_space

# The loop of the hybrid delay margin paper.
PAPER_PLANT = state_space([[-10, -5], [4, 0]], [0.5, 0], [0, 0.5])
PAPER_CONTROLLER = state_space([[-0.001, 7.854], [0, -62.83]], [0, 8], [70, 235.6])


def random_stable(rng, states, inputs=1, outputs=1, speeds=(0.3, 10), damping=(0.05, 0.9)):
    """A dense, strictly proper, continuous model with real and complex poles."""
    blocks = []
    while (left := states - sum(map(len, blocks))) > 0:
        speed = np.exp(rng.uniform(*np.log(speeds)))
        zeta = np.exp(rng.uniform(*np.log(damping)))
        turn = np.sqrt(1 - zeta**2)
        pair = left > 1 and rng.random() < 0.6
        blocks.append(speed * np.array([[-zeta, turn], [-turn, -zeta]] if pair else [[-1.0]]))
    Q = np.linalg.qr(rng.normal(size=(states, states)))[0]
    A = Q @ block_diagonal(blocks) @ Q.T
    return state_space(A, rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states)))


CLASSICAL = {name: row.rule for name, row in METHODS.items() if isinstance(row, ClassicalMethod)}
