"""The lattices of processors, and any other coupling map."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..checks import integer
from .circuit import Circuit
from .colouring import colour_edges
from .lattices import Edge, Gates, site_count, with_gates
from .noise import Noise

_MOST_DRAWN = 2000  # A larger graph gets no positions of its own.

# The first and last column in each row of Sycamore, in the coordinates of Cirq's GridQubit.
_SYCAMORE = ((5, 6), (4, 7), (3, 8), (2, 9), (1, 9), (0, 8), (1, 7), (2, 6), (3, 5), (4, 4))
_BROKEN = (2, 3)


class Edges(list[Edge]):
    """A list of pairs. ``sites`` are the qubits that its source declares, with or without edges."""

    sites: Sequence[int] = ()


def _site_number(site: Any) -> int | None:
    site = site.item() if getattr(site, "shape", None) == () else site
    whole = isinstance(site, numbers.Real) and not isinstance(site, bool) and float(site) % 1 == 0
    return int(float(site)) if whole and float(site) >= 0 else None


def _pairs_and_nodes(graph: Any) -> tuple[Iterable[Any], Iterable[Any]]:
    if hasattr(graph, "get_edges"):  # Qiskit's CouplingMap.
        return graph.get_edges(), graph.physical_qubits
    if hasattr(graph, "edge_list") and hasattr(graph, "node_indices"):  # A graph of rustworkx.
        return graph.edge_list(), graph.node_indices()
    if hasattr(graph, "adj") and hasattr(graph, "nodes"):  # A graph of NetworkX.
        return graph.edges(), graph.nodes
    if hasattr(graph, "__array__"):  # np.loadtxt gives a single edge with one axis only.
        return np.atleast_2d(np.asarray(graph)).tolist(), ()
    if isinstance(graph, str) or not hasattr(graph, "__iter__"):
        raise ValueError(
            "edges must be pairs, a graph of NetworkX or rustworkx, or a CouplingMap; got "
            f"{graph!r:.60}"
        )
    return graph, graph.sites if isinstance(graph, Edges) else ()


def _read_graph(graph: Any) -> tuple[list[Edge], list[int]]:
    """Each edge once, as it was first given; and the qubits in ascending order."""
    edges, nodes = _pairs_and_nodes(graph)
    found: dict[frozenset[int], Edge] = {}
    for edge in edges:
        a, b = (
            map(_site_number, edge) if hasattr(edge, "__len__") and len(edge) == 2 else [None] * 2
        )
        if a is None or b is None:
            raise ValueError(
                f"the edge {edge!r:.60} is not a pair of site numbers from 0 up; for a graph, "
                "use networkx.convert_node_labels_to_integers"
            )
        if a == b:
            raise ValueError(f"the edge {(a, b)} joins a site to itself; remove it")
        found.setdefault(frozenset((a, b)), (a, b))
    if not found:
        raise ValueError("there are no edges; give at least one pair, such as [(0, 1)]")
    if strays := [node for node in nodes if _site_number(node) is None]:
        raise ValueError(f"the node {strays[0]!r:.60} is not a site number from 0 up")
    return list(found.values()), sorted(set(map(int, nodes)).union(*found))


def drawing(edges: list[Edge], qubits: list[int]) -> np.ndarray | None:
    """Positions whose distances follow those along the edges, by classical scaling."""
    import scipy.sparse.csgraph

    if (sites := len(qubits)) > _MOST_DRAWN:
        return None
    ends = np.searchsorted(qubits, np.transpose(edges))
    graph = scipy.sparse.csr_matrix((np.ones(len(edges)), ends), (sites, sites))
    hops = scipy.sparse.csgraph.shortest_path(graph, directed=False, unweighted=True)
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(0) + squares.mean(1)[:, None] - squares.mean()
    sizes, axes = np.linalg.eigh(-squares / 2)
    return (axes[:, :-3:-1] * np.sqrt(abs(sizes[:-3:-1]))).round(6)


def from_coupling_map(
    gates: Gates, edges: Any, noise: Noise | None = None, *, positions: Any = None
) -> Circuit:
    """A circuit with a gate on every edge, in as few layers as the colouring finds.

    ``edges`` is a list or array of pairs, a graph of NetworkX or rustworkx, or Qiskit's
    ``CouplingMap``. An edge that is listed both ways counts once, and its first site gets the
    gate's first leg. The layers do not depend on the order of the edges; a list of ensembles
    follows that order. Without ``positions``, plots place the sites by their distances.

    Sites keep their numbers. A number that the graph does not have is no qubit, while a node with
    no edge is an idle one.

    >>> js.from_coupling_map(js.Haar(), [(17, 10), (10, 11)]).qubits
    [10, 11, 17]
    >>> js.from_coupling_map(js.Haar(), [(0, 1), (1, 0), (1, 2), (1, 3)]).period
    3
    """
    edges, qubits = _read_graph(edges)
    sites = site_count(qubits[-1] + 1)
    layers = with_gates(gates, colour_edges(edges, sites), edges)
    positions = drawing(edges, qubits) if positions is None else positions
    return Circuit(sites, layers, noise, None, positions, absent=set(range(sites)) - set(qubits))


def sycamore(gates: Gates, noise: Noise | None = None, *, pattern: str = "ABCDCDAB") -> Circuit:
    """The 53 qubits and 86 couplers of Google's Sycamore processor of 2019.

    Sites are numbered row by row in Cirq's coordinates. ``pattern`` names the couplers of each
    layer: A to D as in Cirq's ``GRID_STAGGERED_PATTERN``, E to H as in its aligned one.
    A list of ensembles follows the bonds in ascending order. Operators may name a ``GridQubit``.

    A state meets the pattern in the laboratory's order. An operator meets layer 1 first too, but
    under ``U† O U`` that is the *last* layer in the laboratory, so the order is reversed. For an
    experiment of T layers that begins with A, give an operator
    ``pattern=("ABCDCDAB" * T)[:T][::-1]``.

    >>> chip = js.sycamore(js.Haar())
    >>> chip.sites, len(chip.edges), chip.period
    (53, 86, 8)
    """
    if not isinstance(pattern, str) or not pattern or set(pattern) - set("ABCDEFGH"):
        raise ValueError(f"pattern must be letters from A to H, such as 'EFGH'; got {pattern!r}")
    places = [(r, c) for r, (a, b) in enumerate(_SYCAMORE) for c in range(a, b + 1)]
    site = {place: k for k, place in enumerate(p for p in places if p != _BROKEN)}
    couplers: dict[str, list[Edge]] = {letter: [] for letter in "ABCDEFGH"}
    for (r, c), first in site.items():
        down, across = site.get((r + 1, c)), site.get((r, c + 1))
        for letter in ("AB"[(r + c) % 2], "GH"[r % 2]) if down else ():
            couplers[letter].append((first, down or 0))
        for letter in ("DC"[(r + c) % 2], "EF"[c % 2]) if across else ():
            couplers[letter].append((first, across or 0))
    layers = [couplers[letter] for letter in pattern]
    bonds = sorted({bond for layer in layers for bond in layer})
    positions = [(c, -r) for r, c in site]
    layers = with_gates(gates, layers, bonds)
    return Circuit(len(site), layers, noise, None, positions, coordinates=site)


def heavy_hex(gates: Gates, rows: int, columns: int, noise: Noise | None = None) -> Circuit:
    """``rows`` by ``columns`` hexagons with a site on each corner and each edge, in three layers.

    Sites are numbered line by line. A list of ensembles follows the bonds in ascending order.

    >>> js.heavy_hex(js.Haar(), 1, 1).sites, js.heavy_hex(js.Haar(), 6, 3).sites
    (12, 125)
    """
    rows, columns = integer("rows", rows, 1), integer("columns", columns, 1)
    site_count(5 * rows * columns)
    places = set()
    for row in range(rows):
        left = 2 * (row % 2)
        span = range(left, left + 4 * columns + 1)
        places |= {(2 * row + down, x) for down in (0, 2) for x in span}
        places |= {(2 * row + 1, x) for x in span[::4]}
    site = {place: k for k, place in enumerate(sorted(places))}
    near = ((k, site.get(p)) for (y, x), k in site.items() for p in ((y, x + 1), (y + 1, x)))
    edges = [(a, b) for a, b in near if b is not None]
    return from_coupling_map(gates, edges, noise, positions=[(x, -y) for y, x in site])
