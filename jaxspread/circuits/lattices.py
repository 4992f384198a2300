"""Regular circuits in one and two dimensions."""

from collections.abc import Sequence

import numpy as np

from ..checks import choice, integer
from ..ensembles.base import Ensemble
from .circuit import Circuit
from .noise import Noise

_MOST_SITES = 10**6


def _site_count(sites: int) -> int:
    if integer("sites", sites, 2) > _MOST_SITES:
        raise ValueError(f"a lattice may have up to {_MOST_SITES:,} sites, got {sites:,}")
    return int(sites)


def _bonds(length: int, first: int, boundary: str) -> list[tuple[int, int]]:
    if choice("boundary", boundary, ("periodic", "open")) == "open":
        return [(site, site + 1) for site in range(first, length - 1, 2)]
    if length % 2:
        raise ValueError(
            f"a ring needs an even number of sites, got {length}; add one, or make the "
            "boundary 'open'"
        )
    return [(site, (site + 1) % length) for site in range(first, length, 2)]


def brickwork(
    gates: Ensemble,
    sites: int,
    boundary: str = "periodic",
    *,
    noise: Noise | None = None,
    start: str = "odd",
) -> Circuit:
    """A chain whose layers alternate between the bonds (1,2), (3,4), ... and (0,1), (2,3), ....

    ``start="even"`` puts (0,1) in the first layer. On an open chain, a site with no partner idles.

    >>> js.brickwork(js.Haar(), sites=6)
    Circuit: 6 sites, q = 2, repeats after 2 layers
    site     0  1  2  3  4  5
    layer 1  a  A--a  A--a  A   (5,0)
    layer 2  A--a  A--a  A--a
    A = Haar(q=2)
    """
    sites = _site_count(sites)
    order = (1, 0) if choice("start", start, ("odd", "even")) == "odd" else (0, 1)
    layers = [[(gates, *bond) for bond in _bonds(sites, first, boundary)] for first in order]
    return Circuit(sites, layers, noise)


def grid(
    gates: Ensemble, shape: Sequence[int], boundary: str = "open", *, noise: Noise | None = None
) -> Circuit:
    """A rectangle of ``shape`` = (rows, columns); site ``row * columns + column``.

    Four layers repeat: the odd bonds within rows, the even ones, then the odd and the even bonds
    within columns. A side of length 1 has no layers, so a single row is an open brickwork.

    >>> [[pair[1:] for pair in layer] for layer in js.grid(js.Haar(), (2, 3)).layers]
    [[(1, 2), (4, 5)], [(0, 1), (3, 4)], [], [(0, 3), (1, 4), (2, 5)]]
    """
    if np.ndim(np.array(shape, object)) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    rows, columns = (integer("each side of the grid", side, 1) for side in shape)
    index = np.arange(_site_count(rows * columns)).reshape(rows, columns)
    layers = [
        [(gates, line[i], line[j]) for line in lines for i, j in _bonds(len(line), first, boundary)]
        for lines in (index.tolist(), index.T.tolist())
        if len(lines[0]) > 1
        for first in (1, 0)
    ]
    return Circuit(rows * columns, layers, noise, (rows, columns))
