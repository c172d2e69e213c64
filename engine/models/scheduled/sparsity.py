"""The sparsity pattern of a square matrix as a graph: i depends on j if entry (i, j) is not 0."""

import numpy as np

from zedloop.engine.arrays import AnyArray


def dependence(matrix: AnyArray) -> AnyArray:
    """Entry (i, j) is true when i is j or depends on it through any chain of entries."""
    closure = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        weights = closure.astype(np.float64)
        closure = weights @ weights > 0
    return np.asarray(closure)


def components(matrix: AnyArray) -> list[list[int]]:
    """The strongly connected components, each after those that it depends on."""
    closure = dependence(matrix)
    groups = {tuple(map(int, np.flatnonzero(row))) for row in closure & closure.T}
    return [list(group) for group in sorted(groups, key=lambda g: (closure[g[0]].sum(), g))]
