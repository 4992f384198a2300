"""Layers of gates that repeat."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from ..checks import enforce, integer, is_traced
from ..ensembles.adjoint import on_states
from ..ensembles.base import Ensemble, as_ensemble
from ..ensembles.single_site import as_site_gates
from ..paulis.sites import SiteNames
from ..precision import require_precision
from .diagram import diagram
from .noise import Noise

Layer = tuple[tuple[int, ...], ...]
"""The gates of one layer, each an index into ``ensembles`` and then its one or two sites."""


class Circuit(eqx.Module):
    """A list of layers that repeats for as long as a run lasts. The first acts first on O.

    Each layer lists ``(ensemble, first site, second site)``; the gate's first leg is on the
    first site. ``(gate, site)`` is a gate on one site: `Haar`, a matrix, or a `SiteGate`. Every
    gate is drawn afresh. An ensemble object that is used on several bonds is stored once in
    ``ensembles``, so its gradient is the sum over those bonds. Plots lay the sites out by
    ``shape``, or at ``positions``, an (x, y) for each site.

    The numbers in ``absent`` are no qubits: they keep their columns in the records, but count in
    no result. ``coordinates`` gives each site the (row, column) of a Cirq ``GridQubit``.

    >>> js.Circuit(4, [[(js.Haar(), 0, 1), (js.Poisson(0.5), 3, 2)], [(js.Haar(), 1, 2)]])
    Circuit: 4 sites, q = 2, repeats after 2 layers
    site     0  1  2  3
    layer 1  A--a  b--B
    layer 2  .  C--c  .
    A = Haar(q=2)
    B = Poisson(alpha=0.5, q=2)
    C = Haar(q=2)
    """

    ensembles: tuple[Ensemble, ...]
    noise: Noise | None
    sites: int = eqx.field(static=True)
    bonds: tuple[Layer, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    positions: tuple[tuple[float, ...], ...] | None = eqx.field(static=True, default=None)
    absent: tuple[int, ...] = eqx.field(static=True, default=())
    coordinates: tuple[tuple[int, int], ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        sites: int,
        layers: Sequence[Sequence[tuple[Any, ...]]],
        noise: Noise | None = None,
        shape: Sequence[int] | None = None,
        positions: Any = None,
        *,
        absent: Iterable[int] = (),
        coordinates: Iterable[Sequence[int]] | None = None,
    ) -> None:
        self.sites = integer("sites", sites, 2)
        self.absent = tuple(sorted({integer("an absent site", site, 0) for site in absent}))
        self.positions = _read_positions(positions, self.sites, self.qubits)
        self.coordinates = None if coordinates is None else tuple((r, c) for r, c in coordinates)
        self.shape = (
            (self.sites,) if shape is None else tuple(integer("a side", n, 1) for n in shape)
        )
        if math.prod(self.shape) != self.sites:
            raise ValueError(f"shape {self.shape} does not hold {self.sites} sites")
        if not isinstance(layers, Sequence):
            raise ValueError("layers must be a list of layers, each a list of (gates, site, site)")
        found: _Found = {}
        self.bonds = tuple(
            _read_layer(layer, t + 1, self.sites, found) for t, layer in enumerate(layers)
        )
        self.ensembles = tuple(gates for _, gates, _ in found.values())
        dimensions = sorted({gates.q for gates in self.ensembles})
        if not dimensions:
            raise ValueError("the circuit has no gates; give at least one (gates, site, site)")
        if len(dimensions) > 1:
            raise ValueError(f"all gates of a circuit need the same q, got q = {dimensions}")
        gated = (site for layer in self.bonds for gate in layer for site in gate[1:])
        if self.absent and (self.absent[-1] >= self.sites or set(self.absent).intersection(gated)):
            raise ValueError(f"absent must list sites below {self.sites} that have no gate")
        if noise is not None:
            if not isinstance(noise, Noise):
                raise ValueError(
                    f"noise must be a channel like js.Depolarizing(0.01), got {noise!r}"
                )
            noise = noise.on_sites(self.qubits, self.sites, dimensions[0]) if self.absent else noise
            noise.check_shape(self.sites, dimensions[0])
        self.noise = noise

    @property
    def q(self) -> int:
        """The dimension of each site."""
        return self.ensembles[0].q

    @property
    def qubits(self) -> list[int]:
        """The numbers of the sites that exist: all below ``sites`` but the ``absent`` ones."""
        return sorted(set(range(self.sites)).difference(self.absent))

    @property
    def site_names(self) -> SiteNames:
        """The numbers and the coordinates that an operator may use."""
        places = self.coordinates or (np.ndindex(*self.shape) if len(self.shape) == 2 else ())
        return SiteNames(frozenset(self.absent), {(r, c): k for k, (r, c) in enumerate(places)})

    @property
    def period(self) -> int:
        """The number of layers after which the circuit repeats."""
        return len(self.bonds)

    @property
    def layers(self) -> list[list[tuple[Any, ...]]]:
        """The layers in the form that the constructor takes."""
        return [[(self.ensembles[k], *sites) for k, *sites in layer] for layer in self.bonds]

    @property
    def edges(self) -> list[tuple[int, ...]]:
        """The pairs of sites that some gate joins."""
        pairs = (gate[1:] for layer in self.bonds for gate in layer if len(gate) == 3)
        return sorted({tuple(sorted(pair)) for pair in pairs})

    @property
    def is_pauli_symmetric(self) -> bool:
        """Whether weights alone are exact, with no cross terms."""
        unital = self.noise is None or self.noise.is_unital
        return unital and all(gates.is_pauli_symmetric for gates in self.ensembles)

    @property
    def is_noisy(self) -> bool:
        """Whether weight is lost, to ``noise`` or to that of some gates."""
        return self.noise is not None or any(gates.is_noisy for gates in self.ensembles)

    @property
    def is_unital(self) -> bool:
        """Whether the identity stays apart from all other strings, as it does without damping."""
        return all(part.is_unital for part in (*self.ensembles, self.noise) if part is not None)

    @property
    def operator_sites(self) -> SiteNames:
        """The names that the operator at the start of a run may use."""
        return self.site_names

    def whole(self, steps: int | None) -> int:
        """``steps``, checked. Only an imported circuit has an end, which None stands for."""
        if steps is None:
            raise ValueError("this circuit repeats for ever, so give steps, the number of layers")
        return integer("steps", steps, 0)

    def with_parts(self, ensembles: Sequence[Ensemble], noise: Noise | None) -> "Circuit":
        """The same wiring with other gates and noise."""
        return self._changed(ensembles=tuple(ensembles), noise=noise)

    def _changed(self, **fields: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def on_states(self) -> "Circuit":
        """The circuit that carries the weights of a state: each gate is replaced by its adjoint."""
        return self.with_parts(
            list(map(on_states, self.ensembles)), self.noise and self.noise.on_states()
        )

    def on_one_copy(self) -> "Circuit":
        """The circuit with noise on the first copy alone, for overlaps with the ideal state."""
        gates = [gates.on_one_copy() for gates in self.ensembles]
        return self.with_parts(gates, self.noise and self.noise.on_one_copy())

    def checked(self) -> "Circuit":
        """This circuit, with traced parameters checked when they get their values."""
        parts = [
            part
            for part in (*self.ensembles, self.noise)
            if part and not getattr(part, "is_fixed", False)
        ]
        for part in parts:
            require_precision(part)
        problems = [p for gates in filter(is_traced, self.ensembles) for p in gates.all_problems()]
        if self.noise is not None and is_traced(self.noise):
            problems += self.noise.problems()
        return enforce(self, problems)

    def __repr__(self) -> str:
        count = self.sites - len(self.absent)
        head = f"Circuit: {count} sites, q = {self.q}, repeats after {self.period} layers"
        noise = [] if self.noise is None else [f"noise: {type(self.noise).__name__}"]
        return "\n".join([head, *diagram(self.qubits, self.bonds, self.ensembles), *noise])


_Found = dict[tuple[int, int], tuple[int, Ensemble, Any]]
"""By an entry's identity and legs: its index, its ensemble, and the entry, which keeps its id."""


def _read_layer(layer: Any, number: int, sites: int, found: _Found) -> Layer:
    gates, used = [], set()
    for entry in layer if isinstance(layer, Sequence) else [None]:
        if not isinstance(entry, Sequence | np.ndarray) or len(entry) not in (2, 3):
            raise ValueError(
                f"layer {number} must be a list of (gates, site, site) triples, or (gate, site)"
            )
        pair = [integer(f"a site in layer {number}", site, 0) for site in entry[1:]]
        for site in pair:
            if site >= sites:
                raise ValueError(f"site {site} in layer {number} is out of range 0 to {sites - 1}")
            if site in used:
                raise ValueError(f"site {site} is used twice in layer {number}; split the layer")
            used.add(site)
        if (key := (id(entry[0]), len(pair))) not in found:
            read = as_ensemble if len(pair) == 2 else as_site_gates
            found[key] = len(found), read(entry[0]), entry[0]
        gates.append((found[key][0], *pair))
    return tuple(gates)


def _read_positions(
    positions: Any, sites: int, qubits: list[int]
) -> tuple[tuple[float, ...], ...] | None:
    """They are given by site number, or in the order of the qubits. Absent sites lie at (0, 0)."""
    if positions is None:
        return None
    table = np.zeros((sites, 2))
    try:
        by_number = isinstance(positions, Mapping) or len(positions) == sites
        given = np.array([positions[site] for site in qubits] if by_number else positions, float)
    except (TypeError, ValueError, LookupError):
        given = np.zeros(0)
    fits = given.shape == (len(qubits), 2) and len(positions) in (sites, len(qubits))
    if not fits or not np.isfinite(given).all():
        raise ValueError(f"positions must give a finite (x, y) for each of {len(qubits)} sites")
    table[qubits] = given
    return tuple(map(tuple, table.tolist()))


class AllToAll(Circuit):
    """Each layer pairs the sites afresh at random. ``bonds`` holds one such pairing."""

    def __init__(self, sites: int, layers: Any, *details: Any, **more: Any) -> None:
        super().__init__(sites, layers, *details, **more)

    def __repr__(self) -> str:
        noise = "" if self.noise is None else f"\nnoise: {type(self.noise).__name__}"
        head = f"Circuit: {self.sites} sites, q = {self.q}, paired at random in each layer"
        return f"{head}\nA = {self.ensembles[0]!r}{noise}"


def as_circuit(circuit: Any) -> Circuit:
    """``circuit``, if it is one."""
    if not isinstance(circuit, Circuit):
        raise ValueError(
            "expected a circuit such as js.brickwork(gates, sites=12), got "
            f"{type(circuit).__name__}"
        )
    return circuit
