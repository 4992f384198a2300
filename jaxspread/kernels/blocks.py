"""The matrix of each of XLA's passes, and the marginals of the gates inside it.

This works on NumPy's arrays as on JAX's, so a run with known gates compiles none of it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..arrays import Values, matmul, namespace
from .planner import LARGEST_BLOCK, Pass
from .sequence import Gates, runs


class Blocks(NamedTuple):
    """``matrices`` has one for each pass.

    ``marginals`` takes, for each pass, the sums over all other sites before it. It gives the sums
    after each gate over all sites but that gate's own.
    """

    matrices: list[Values]
    marginals: Callable[[Sequence[Values]], Values]


@functools.lru_cache(1024)
def _embedding(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a block: its index on the axes of one gate, and that on the others."""
    digits = np.indices(shape).reshape(len(shape), -1)
    own = np.ravel_multi_index(tuple(digits[list(axes)]), [shape[axis] for axis in axes])
    digits[list(axes)] = 0
    return np.ravel(own), np.ravel(np.ravel_multi_index(tuple(digits), shape))


def _scan(step: Callable[..., tuple[Values, Values]], carry: Values, *rows: Values) -> Values:
    """The last carry and the stacked outputs, in a compiled loop only if there is need of one."""
    if namespace(carry, rows) is not np:
        return jax.lax.scan(lambda x, row: step(x, *row), carry, rows)
    outputs = []
    for row in zip(*rows, strict=True):
        carry, output = step(carry, *row)
        outputs.append(output)
    return carry, np.stack(outputs)


def _alone(gates: Gates, g: int) -> Values:
    """The matrix of one gate, with its sites in ascending order."""
    gate, size = gates.sites[g], int(gates.sizes[g])
    first = int((gates.sizes[:g] ** 2).sum())
    matrix = gates.entries[first : first + size * size].reshape(size, size)
    if gate[0] <= gate[-1]:
        return matrix
    legs = [gates.levels[site] for site in gate]
    return matrix.reshape(*legs, *legs).transpose(1, 0, 3, 2).reshape(size, size)


def blocks_of(gates: Gates, passes: Sequence[Pass]) -> Blocks:
    """All passes are built side by side, one gate of each at a time, padded to one size."""
    xp, sizes = namespace(gates.entries), gates.sizes.astype(np.int32)
    widths = [math.prod(gates.levels[site] for site in x.sites) for x in passes]
    rows = max([1, *(width for width in widths if width <= LARGEST_BLOCK)])
    chosen = np.full((max(len(x.gates) for x in passes), len(passes)), -1, np.int32)
    own = np.zeros((*chosen.shape, rows), np.int32)
    rest = own + np.arange(rows, dtype=np.int32)
    for k, (block, width) in enumerate(zip(passes, widths, strict=True)):
        shape = tuple(gates.levels[site] for site in block.sites)
        for slot, g in enumerate(block.gates if width <= rows else ()):
            axes = tuple(map(block.sites.index, gates.sites[g]))
            chosen[slot, k] = g
            own[slot, k, :width], rest[slot, k, :width] = _embedding(shape, axes)

    def multiply(products: Values, *slot: Values) -> tuple[Values, Values]:
        used, first, size, own, rest = slot
        places = first[:, None, None] + (own * size[:, None])[:, :, None] + own[:, None]
        factor = xp.where(used[:, None, None], gates.entries[places], 1)
        factor = factor * (rest[:, :, None] == rest[:, None])
        return matmul(products, factor), factor

    start = xp.broadcast_to(xp.eye(rows, dtype=gates.entries.dtype), (len(passes), rows, rows))
    firsts = np.cumsum(sizes**2, dtype=np.int32) - sizes**2
    products, factors = _scan(
        multiply, start, chosen >= 0, firsts[chosen], sizes[chosen], own, rest
    )

    def follow(joint: Values, factor: Values, own: Values) -> tuple[Values, Values]:
        joint = matmul(joint[:, None], factor)
        picks = own[:, :, None] == np.arange(sizes.max())[None, None]
        return joint[:, 0], matmul(joint, picks.astype(joint.dtype))[:, 0]

    def marginals(sums: Sequence[Values]) -> Values:
        joint = xp.stack([xp.pad(x, (0, rows - len(x))) for x in sums])
        places = np.argsort(chosen.ravel())[-len(sizes) :]
        return _scan(follow, joint, factors, own)[1].ravel()[runs(places * sizes.max(), sizes)]

    def matrix(k: int, block: Pass, width: int) -> Values:
        if width <= rows:
            return products[k, :width, :width]
        return _alone(gates, *block.gates) if block.gates else np.eye(width, dtype=products.dtype)

    return Blocks(list(map(matrix, range(len(passes)), passes, widths)), marginals)
