"""Chains, rectangles and random pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import choice, integer
from ..ensembles.base import Ensemble, as_ensemble
from .circuit import AllToAll, Circuit
from .noise import Noise

_MOST_SITES = 10**6


Edge = tuple[int, int]
Gates = Ensemble | Sequence[Ensemble] | Mapping[Edge, Ensemble]
"""One ensemble, a list with one for each bond, or a mapping from each bond to its own."""


def site_count(sites: int) -> int:
    """The number of sites of a lattice, checked."""
    if integer("sites", sites, 2) > _MOST_SITES:
        raise ValueError(f"a lattice may have up to {_MOST_SITES:,} sites, got {sites:,}")
    return int(sites)


def with_gates(
    gates: Gates, layers: Sequence[Sequence[Edge]], order: Sequence[Edge]
) -> list[list[tuple[Any, ...]]]:
    """Layers of bonds with their ensembles.

    A list of those follows the bonds in ``order``. A mapping's key gives the gate its direction.
    """
    if isinstance(gates, Mapping):
        if missing := [bond for bond in order if bond not in gates and bond[::-1] not in gates]:
            raise ValueError(f"the gates lack the bond {missing[0]}; give one for each bond")
        if extra := set(gates) - {*order, *(bond[::-1] for bond in order)}:
            raise ValueError(f"the gates name {extra.pop()!r}, which is not a bond of this lattice")
        keys = [
            [bond if bond in gates else (bond[1], bond[0]) for bond in layer] for layer in layers
        ]
        return [[(gates[key], *key) for key in layer] for layer in keys]
    if isinstance(gates, list | tuple):
        if len(gates) != len(order):
            raise ValueError(
                f"give one ensemble, or one for each of {len(order)} bonds; got {len(gates)}"
            )
        chosen = dict(zip(order, gates, strict=True))
    else:
        chosen = dict.fromkeys(order, as_ensemble(gates))
    return [[(chosen[bond], *bond) for bond in layer] for layer in layers]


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
    gates: Gates,
    sites: int,
    boundary: str = "periodic",
    *,
    noise: Noise | None = None,
    start: str = "odd",
) -> Circuit:
    """A chain whose layers alternate between the bonds (1,2), (3,4), ... and (0,1), (2,3), ....

    ``start="even"`` puts (0,1) in the first layer. On an open chain, a site with no partner idles.
    A list of ensembles follows the bonds (0,1), (1,2), ....

    >>> js.brickwork(js.Haar(), sites=6)
    Circuit: 6 sites, q = 2, repeats after 2 layers
    site     0  1  2  3  4  5
    layer 1  a  A--a  A--a  A   (5,0)
    layer 2  A--a  A--a  A--a
    A = Haar(q=2)
    """
    sites = site_count(sites)
    order = (1, 0) if choice("start", start, ("odd", "even")) == "odd" else (0, 1)
    layers = [_bonds(sites, first, boundary) for first in order]
    return Circuit(sites, with_gates(gates, layers, sorted(layers[0] + layers[1])), noise)


def staircase(
    gates: Gates, sites: int, boundary: str = "open", *, noise: Noise | None = None
) -> Circuit:
    """A chain whose gates act one after another, on (0,1), (1,2), .... Each is a layer.

    >>> js.staircase(js.Haar(), 4).bonds
    (((0, 0, 1),), ((0, 1, 2),), ((0, 2, 3),))
    """
    sites, ring = site_count(sites), choice("boundary", boundary, ("periodic", "open")) != "open"
    bonds = [(site, (site + 1) % sites) for site in range(sites - 1 + ring)]
    return Circuit(sites, with_gates(gates, [[bond] for bond in bonds], bonds), noise)


def grid(
    gates: Gates, shape: Sequence[int], boundary: str = "open", *, noise: Noise | None = None
) -> Circuit:
    """A rectangle of ``shape`` = (rows, columns); site ``row * columns + column``.

    Four layers repeat: the odd bonds within rows, the even ones, then the odd and the even bonds
    within columns. A side of length 1 has no layers, so a single row is an open brickwork. A list
    of ensembles follows the bonds in ascending order.

    >>> [[pair[1:] for pair in layer] for layer in js.grid(js.Haar(), (2, 3)).layers]
    [[(1, 2), (4, 5)], [(0, 1), (3, 4)], [], [(0, 3), (1, 4), (2, 5)]]
    """
    if np.ndim(np.array(shape, object)) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    rows, columns = (integer("each side of the grid", side, 1) for side in shape)
    index = np.arange(site_count(rows * columns)).reshape(rows, columns)
    layers = [
        [(line[i], line[j]) for line in lines for i, j in _bonds(len(line), first, boundary)]
        for lines in (index.tolist(), index.T.tolist())
        if len(lines[0]) > 1
        for first in (1, 0)
    ]
    bonds = sorted(bond for layer in layers for bond in layer)
    return Circuit(rows * columns, with_gates(gates, layers, bonds), noise, (rows, columns))


def all_to_all(gates: Ensemble, sites: int, noise: Noise | None = None) -> Circuit:
    """Each layer pairs the sites afresh at random. Of an odd number, one idles.

    `evolve` gives its size distribution exactly, for thousands of sites.

    >>> run = js.evolve(js.all_to_all(js.Haar(), 1000), "X0", 30)
    >>> round(float(run["size_distribution"][-1] @ np.arange(1001)))
    750
    """
    if isinstance(gates, list | tuple | Mapping):
        raise ValueError("these pairs are random, so give one ensemble; js.Mixture joins several")
    pairs = [(gates, *bond) for bond in _bonds(site_count(sites), 0, "open")]
    return AllToAll(sites, [pairs], noise)
