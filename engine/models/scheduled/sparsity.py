"""What the pattern of zeros in a square matrix says: row i depends on column j."""

import numpy as np

from zedloop.engine.models.state_space import AnyArray


def dependence(matrix: AnyArray) -> AnyArray:
    """Entry (i, j) is true when i is j or depends on it through any chain of entries."""
    reach = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        weights = reach.astype(np.float64)
        reach = weights @ weights > 0
    return np.asarray(reach)


def components(matrix: AnyArray) -> list[list[int]]:
    """The strongly connected components, each after those that it depends on."""
    reach = dependence(matrix)
    groups = {tuple(map(int, np.flatnonzero(row))) for row in reach & reach.T}
    return [list(group) for group in sorted(groups, key=lambda g: (reach[g[0]].sum(), g))]
