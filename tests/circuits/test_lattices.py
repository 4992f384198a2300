import itertools

import cirq
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import rustworkx
from cases import assert_close, assert_same_records, seeded, unitary
from hypothesis import given
from hypothesis import strategies as st
from qiskit.transpiler import CouplingMap

import jaxspread as js

HAAR = js.Haar()


def pairs(circuit):
    return [{gate[1:] for gate in layer} for layer in circuit.bonds]


@seeded
@given(st.sets(st.sampled_from(list(itertools.combinations(range(9), 2))), min_size=1).map(sorted))
def test_a_colouring_is_tight_and_does_not_depend_on_the_order(edges):
    graph, circuit = networkx.Graph(edges), js.from_coupling_map(HAAR, edges)
    assert circuit.edges == edges and sum(map(len, circuit.bonds)) == len(edges)
    assert circuit.period <= max(dict(graph.degree).values()) + (not networkx.is_bipartite(graph))
    assert pairs(js.from_coupling_map(HAAR, edges[::-1] + [e[::-1] for e in edges])) == pairs(
        circuit
    )


def test_other_libraries_graphs():
    coupling = CouplingMap.from_heavy_hex(3)
    circuit = js.from_coupling_map(HAAR, coupling)
    assert (circuit.sites, circuit.period, 2 * len(circuit.edges)) == (
        19,
        3,
        len(coupling.get_edges()),
    )
    graph = networkx.path_graph(4)
    graph.add_node(6)
    assert js.from_coupling_map(HAAR, graph).sites == 7


@pytest.mark.parametrize(
    ("pattern", "published"),
    [("ABCDCDAB", "GRID_STAGGERED_PATTERN"), ("EFGH", "GRID_ALIGNED_PATTERN")],
)
def test_sycamore_has_cirqs_pattern(pattern, published):
    chip = js.sycamore(HAAR, pattern=pattern)
    qubits = [cirq.GridQubit(round(-y), round(x)) for x, y in chip.positions]
    near = [
        (a, b) for a, b in itertools.combinations(range(53), 2) if qubits[a].is_adjacent(qubits[b])
    ]
    layers = getattr(cirq.experiments, published)
    assert pairs(chip) == [
        {(a, b) for a, b in near if (qubits[a], qubits[b]) in layer} for layer in layers
    ]


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (2, 3), (3, 2)])
def test_heavy_hex_is_a_honeycomb_with_a_site_on_each_edge(rows, columns):
    heavy = networkx.Graph()
    for edge in networkx.hexagonal_lattice_graph(columns, rows).edges:
        heavy.add_edges_from((corner, edge) for corner in edge)
    assert networkx.is_isomorphic(networkx.Graph(js.heavy_hex(HAAR, rows, columns).edges), heavy)


def test_one_ensemble_for_each_bond():
    a, b, c = (js.Poisson(x) for x in (0.1, 0.2, 0.3))
    assert js.brickwork([a, b, c], 4, "open").layers == [[(b, 1, 2)], [(a, 0, 1), (c, 2, 3)]]
    assert js.staircase({(1, 0): a, (1, 2): b}, 3).layers == [[(a, 1, 0)], [(b, 1, 2)]]
    assert js.from_coupling_map([a, b], [(2, 1), (0, 1)]).layers == [[(b, 0, 1)], [(a, 2, 1)]]
    for build, bonds in (
        (lambda g: js.grid(g, (2, 2)), 4),
        (js.sycamore, 86),
        (lambda g: js.heavy_hex(g, 1, 1), 12),
    ):
        assert len(build([js.Haar() for _ in range(bonds)]).ensembles) == bonds
        with pytest.raises(ValueError, match=f"each of {bonds} bonds"):
            build([a])


def test_single_site_gates_in_every_method():
    hadamard, twirl = np.array([[1, 1], [1, -1]]) / 2**0.5, js.PauliTwirl(unitary(2))
    layers = [[(hadamard, 1), (twirl, 0, 3), (HAAR, 2)], [(js.Poisson(0.8), 1, 0)], [(twirl, 2, 1)]]
    circuit = js.Circuit(4, layers, js.Depolarizing([0.01, 0.02, 0.03, 0.04]))
    dense = js.evolve(circuit, "X1 Z2 Y3", 6, method="dense")
    assert_close(dense["otoc_normalized"][:2, 1:3], [[2, 0], [0, 4 / 3]])
    for method in ("compact", "mps"):
        assert_same_records(dense, js.evolve(circuit, "X1 Z2 Y3", 6, method=method), 1e-10)


def test_plots_draw_on_the_chip(tmp_path):
    chip = js.heavy_hex(HAAR, 1, 1)
    (run := js.evolve(chip, "X0", 4)).save(tmp_path / "run.nc")
    dots = js.plot.light_cone(js.load(tmp_path / "run.nc")).collections[0]
    assert_close(dots.get_offsets(), chip.positions)
    assert_close(dots.get_array(), run["otoc"][-1])
    assert js.repeat(tmp_path / "run.nc").circuit.positions == chip.positions


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([(0, 1), (2, 2)], r"\(2, 2\) joins a site to itself"),
        ([(0, -1)], r"\(0, -1\) is not a pair"),
        ([(0, 1, 2)], r"\(0, 1, 2\) is not a pair"),
        ([(0, 1.5)], "1.5"),
        (networkx.grid_2d_graph(2, 2), "convert_node_labels"),
        ([], "no edges"),
        ("0 1", "must be pairs"),
    ],
)
def test_bad_edges_are_named(edges, cause):
    with pytest.raises(ValueError, match=cause):
        js.from_coupling_map(HAAR, edges)


@pytest.mark.parametrize(
    "build",
    [
        lambda gates: js.brickwork(gates, 2, "open", start="even"),
        lambda gates: js.staircase(gates, 2),
        lambda gates: js.from_coupling_map(gates, [(0, 1)]),
    ],
)
def test_a_mappings_key_gives_the_direction(build):
    circuit = build({(1, 0): js.PauliTwirl(js.gates.CNOT)})
    assert_close(js.evolve(circuit, "X1", 1).weights["X0 X1"], 1)


def test_edges_as_arrays_and_rustworkx_graphs():
    edges, graph = [(0, 1), (2, 1)], rustworkx.PyDiGraph()
    graph.extend_from_edge_list(edges)
    for other in (np.array(edges, float), jnp.array(edges), list(jnp.array(edges)), graph):
        assert js.from_coupling_map(HAAR, other).bonds == js.from_coupling_map(HAAR, edges).bonds
    assert js.from_coupling_map(HAAR, np.array([0.0, 1.0])).edges == [(0, 1)]
    graph.add_nodes_from("ab"), graph.remove_node(3)
    assert js.from_coupling_map(HAAR, graph).qubits == [0, 1, 2, 4]


def test_grid_qubits_on_sycamore():
    chip, qubit = js.sycamore(HAAR), cirq.GridQubit(4, 5)
    site = chip.positions.index((5, -4))
    for operator in (cirq.X(qubit) * 1, str(cirq.X(qubit))):
        assert js.evolve(chip, operator, 0)["otoc"][0, site] == 2
        assert js.sample_strings(chip, operator, 0, key=0).occupation[0, site] == 1
    with pytest.raises(ValueError, match=r"q\(2, 3\) is outside"):
        js.evolve(chip, cirq.X(cirq.GridQubit(2, 3)) * 1, 0)
    square = js.MeanSquare(cirq.Z(cirq.GridQubit(1, 0)) * 1)
    run = js.evolve(js.grid(HAAR, (2, 2)), js.ProductState("++0+"), 0, observe=square)
    assert_close(run["mean_square"], [1])
