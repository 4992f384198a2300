"""A number that no edge names is no qubit: results are those of the same graph numbered from 0."""

import networkx
import numpy as np
import pytest
from cases import assert_close

import jaxspread as js

ZEROS, QUBITS = js.ProductState("0"), [2, 3, 5, 7]
GAPS, PLAIN = [(7, 2), (2, 3), (3, 5)], [(3, 0), (0, 1), (1, 2)]
RATES = [0.01, 0.02, 0.03, 0.04]


@pytest.mark.parametrize("edges", [[(1, 2), (2, 3), (3, 4)], [(17, 10), (10, 11), (11, 12)]])
def test_the_xeb_of_four_qubits(edges):
    circuit = js.from_coupling_map(js.Haar(), edges)
    assert_close(js.evolve(circuit, ZEROS, 200, observe=js.XEB())["xeb"][-1], 15 / 17)
    assert js.plan(circuit, ZEROS, 9, method="dense").entries == 4**4


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("options", [{}, {"method": "dense"}, {"method": "mps", "bond": 81}])
def test_a_state(q, options):
    def run(edges, region, probe):
        circuit = js.from_coupling_map(js.Poisson(0.6, q), edges, js.Depolarizing(RATES))
        observe = [js.XEB(), js.Purity(region), js.Purity(name="cuts"), js.MeanSquare(probe)]
        return js.evolve(circuit, js.ProductState("0+10"), 4, observe=observe, **options)

    gaps, plain = run(GAPS, range(5), "Z5"), run(PLAIN, range(2), "Z2")
    for name in ("xeb", "purity", "mean_square"):
        assert_close(gaps[name], plain[name], 1e-9)
    assert_close(
        gaps["cuts"][:, np.array([2, 3, 4, 5, 6])], plain["cuts"][:, [0, 1, 1, 2, 2]], 1e-9
    )
    assert_close(gaps.weights.cuts(), gaps["cuts"][-1], 1e-9)


def test_the_default_region_and_monte_carlo():
    gaps, plain = (js.from_coupling_map(js.Haar(), edges) for edges in (GAPS, PLAIN))
    assert_close(js.evolve(gaps, ZEROS, 3)["purity"], js.evolve(plain, ZEROS, 3)["purity"])
    assert_close(js.sample_strings(gaps, ZEROS, 3, key=0).total_weight, 16)


def test_an_operator_keeps_its_numbers(tmp_path):
    gaps, plain = (js.from_coupling_map(js.Poisson(0.6), edges) for edges in (GAPS, PLAIN))
    run = js.evolve(gaps, "X7", 5)
    assert_close(run["otoc"][:, np.array(QUBITS)], js.evolve(plain, "X3", 5)["otoc"])
    run.save(tmp_path / "run.nc")
    assert js.repeat(tmp_path / "run.nc").circuit.qubits == QUBITS
    assert np.isfinite(js.plot.light_cone(run).collections[0].get_offsets()).all(1).sum() == 4


@pytest.mark.parametrize(
    "use",
    [
        lambda circuit: js.evolve(circuit, "X2 Z4", 1),
        lambda circuit: js.evolve(circuit, "X2", 1, observe=js.Normalized(js.OTOC("Z4"))),
        lambda circuit: js.evolve(circuit, ZEROS, 1, observe=js.MeanSquare("Z2 + Z4")),
        lambda circuit: js.sample_strings(circuit, "X4", 1, key=0),
        lambda circuit: js.sample_strings(circuit, "X2", 1, key=0, probe="Z4"),
    ],
)
def test_an_operator_on_an_absent_site_is_refused(use):
    with pytest.raises(ValueError, match="site 4, which is not a qubit"):
        use(js.from_coupling_map(js.Haar(), GAPS))


def test_a_lone_node_is_an_idle_qubit():
    graph = networkx.Graph([(1, 2)])
    graph.add_node(4)
    run = js.evolve(js.from_coupling_map(js.Haar(), graph), ZEROS, 1)
    assert_close(run["collision"], [8, 2 * 8 / 5])
