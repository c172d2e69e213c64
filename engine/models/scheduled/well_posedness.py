"""Well-posedness: a proof that I - D diag(delta) is invertible over a box, or a point where not.

Throughout, channel i has delta_i = p[owner[i]], and p lies between `low` and `high`.
"""

from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.models.scheduled.sparsity import components

# A loop counts as singular if a relative change this small in its entries makes it so. The test
# cannot be exact, since rounding alone turns a double root into a complex pair.
SINGULAR = 1e-12
# A box is proved when its spectral radius is below 1. The gap to 1 covers rounding.
PROVED = 0.99
# Boxes tried before giving up, a few seconds' work.
MOST_BOXES = 100_000


@dataclass(frozen=True, eq=False)
class Singularity:
    """A point where the loop is singular or, if not `certain`, too nearly so for a proof."""

    point: Array
    certain: bool = True


def find_singularity(D: Array, owner: AnyArray, low: Array, high: Array) -> Singularity | None:
    """None only when the loop is proved invertible at every point of the box.

    The determinant is the product of those of the strongly connected components.
    """
    for group in components(D):
        block, owners = D[np.ix_(group, group)], owner[group]
        if not block.any():
            continue
        if len(set(owners)) == 1:
            found = _on_line(block, owners, low, high, (low + high) / 2, owners[0])
        else:
            found = _branch_and_bound(block, owners, low, high)
        if found:
            return found
    return None


def _distance(D: Array, delta: Array) -> float:
    """About the least relative change of the entries that makes the loop singular (Bauer)."""
    eye = np.eye(len(D))
    try:
        sensitivity = np.abs(np.linalg.inv(eye - D * delta)) @ (eye + np.abs(D * delta))
        return float(1 / np.abs(np.linalg.eigvals(sensitivity)).max())
    except np.linalg.LinAlgError:
        return 0.0


def _on_line(
    D: Array, owner: AnyArray, low: Array, high: Array, through: Array, axis: int
) -> Singularity | None:
    """Along one parameter, the loop is singular where p is the reciprocal of an eigenvalue."""
    moving = owner == axis
    fixed = through[owner] * ~moving
    point = through.copy()
    if _distance(D, fixed) < SINGULAR:  # then expand about the point itself
        fixed, origin = through[owner], through[axis]
        if _distance(D, fixed) < SINGULAR:
            return Singularity(point)
    else:
        origin = 0.0
    G = np.linalg.solve(np.eye(len(D)) - D * fixed, D)[np.ix_(moving, moving)]
    values = np.linalg.eigvals(G)
    for root in sorted(origin + 1 / values[np.abs(values) > 1e-300], key=np.real):
        point[axis] = np.clip(root.real, low[axis], high[axis])
        if point[axis] == root or _distance(D, point[owner]) < SINGULAR:
            return Singularity(point)
    return None


def _branch_and_bound(D: Array, owner: AnyArray, low: Array, high: Array) -> Singularity | None:
    """Halve boxes until each has spectral radius of |G| diag(half-widths) below 1.

    About a centre c, I - D Delta = (I - D c)(I - G (Delta - c)) with G = (I - D c)^-1 D, and the
    second factor is then invertible by its Neumann series.
    """
    centres, halves = ((low + high) / 2)[None], ((high - low) / 2)[None]
    owned = (owner[:, None] == np.arange(len(low))).astype(np.float64)
    tried = 0
    while True:
        loops = np.eye(len(D)) - D * centres[:, None, owner]
        signs = np.linalg.slogdet(loops)[0]
        if not signs.all():
            return Singularity(centres[np.argmin(np.abs(signs))])
        spread = np.abs(np.linalg.solve(loops, D[None])) * halves[:, None, owner]
        radii = np.abs(np.linalg.eigvals(spread)).max(axis=1)
        open_ = radii >= PROVED
        if not open_.any():
            return None
        worst = centres[np.argmax(radii)]
        for axis in np.unique(owner):
            if found := _on_line(D, owner, low, high, worst, axis):
                return found
        tried += len(centres)
        if tried > MOST_BOXES:
            return Singularity(worst, certain=False)
        centres, halves = centres[open_], halves[open_]
        axes = np.argmax(_contributions(spread[open_] / radii[open_, None, None]) @ owned, axis=1)
        centres, halves = halved(centres, halves, axes)


def _contributions(spread: Array) -> Array:
    """Each channel's part in a spectral radius of 1, whatever the channels' units are."""
    resolvent = np.linalg.inv(1.1 * np.eye(spread.shape[1]) - spread)
    return np.asarray(resolvent.diagonal(0, 1, 2) - 1 / 1.1)


def halved(centres: Array, halves: Array, axes: AnyArray) -> tuple[Array, Array]:
    """Each box, given by centre and half-widths, cut in two across its entry of `axes`."""
    move = halves * (axes[:, None] == np.arange(centres.shape[1])) / 2
    return np.vstack([centres - move, centres + move]), np.vstack([halves - move] * 2)
