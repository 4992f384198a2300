"""A circuit that ends in the measurement of a state, so that a loss is the weight of one string.

Preparing a qubit in the state rho takes each Pauli P to ``tr(rho P)`` times the identity. After
that, the weight of the identity string is the mean of ``<O>^2``. Each qubit's preparation joins
its first gate, from where on the qubit costs nothing.
"""

import functools

import numpy as np

from ..circuits.imported import ImportedCircuit
from ..ensembles.blocks import Block
from ..ensembles.operations import ROUNDING, Operation
from ..paulis.labels import two_copy_basis
from ..starts.product_state import ProductState


def _preparations(state: ProductState, circuit: ImportedCircuit) -> list[Operation]:
    """One for each site number."""
    count = len(state.letters or state.matrices)
    qubits = circuit.qubits if count not in (1, circuit.sites) else range(circuit.sites)
    absent = circuit.absent if len(qubits) < circuit.sites else ()
    product = state.to_product(circuit.sites, 2, [True] * circuit.sites, absent)
    basis = two_copy_basis(2)

    @functools.cache
    def preparation(table: bytes) -> Operation:
        pairs = np.tensordot(np.frombuffer(table), basis, 1)  # The mean of <P_a> <P_b>.
        sizes, directions = np.linalg.eigh(pairs)
        rows = (directions * np.sqrt(np.maximum(sizes, 0))).T[sizes > 1e-6]
        rows = pairs[:1] if len(rows) == 1 else rows
        factors = np.where(abs(rows) > ROUNDING, rows, 0)[:, :, None] * np.eye(4)[0]
        return Operation("preparation", factors, is_channel=True)

    return [preparation(row.tobytes()) for row in np.asarray(product.tables, float)]


def closed(
    circuit: ImportedCircuit, state: ProductState, support: set[int], *, marked: bool
) -> ImportedCircuit:
    """The gates that an operator on the sites ``support`` meets, and then the preparations."""
    preparations, reached, layers = _preparations(state, circuit), set(support), []
    for layer, angles in zip(circuit.layers, circuit.angles, strict=True):
        met = [
            [x.steps, numbers, sites]
            for (x, *sites), numbers in zip(layer, angles, strict=True)
            if reached.intersection(sites)
        ]
        reached.update(site for *_, sites in met for site in sites)
        layers += [met] * bool(met)
    idle = set(reached)
    for gate in (gate for layer in layers[::-1] for gate in layer):
        gate[0] += tuple((preparations[s], (leg,)) for leg, s in enumerate(gate[2]) if s in idle)
        idle.difference_update(gate[2])
    layers = layers or [[]]
    layers[0] += [[((preparations[site], (0,)),), (), [site]] for site in sorted(idle)]
    block = functools.cache(Block)
    gates = [
        [(block(steps, numbers * marked), *sites) for steps, numbers, sites in x] for x in layers
    ]
    return ImportedCircuit(circuit.sites, gates, absent=set(range(circuit.sites)) - reached)
