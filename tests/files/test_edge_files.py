import io
import os
import threading

import networkx
import pandas
import pytest

import jaxspread as js

EDGES = [(0, 2), (2, 1), (1, 3)]
FRAME = pandas.DataFrame(EDGES)
NAMED = pandas.DataFrame(EDGES, columns=["source", "target"])


def read(text):
    return js.read_edges(io.StringIO(text))


@pytest.mark.parametrize(
    "text",
    [
        "0 2\n2 1\n1 3\n",
        "0.0e+00 2.0e+00\n2.0e+00 1.0e+00\n1 3",
        "\ufeffa;b\r\n0;2\r\n\r\n2;1\r\n1;3",
        "# 4 sites\nq0-q2\nq2-q1 # not last\nq1-q3",
        "[[0, 2], [2, 1], [1, 3]]",
        "[(0, 2),\n (2, 1), (1, 3)]",
        "[[0 2]\n [2 1]\n [1 3]]",
        "0 2 {}\n2 1 {'weight': 0.5, 'x': 1}\n1 3 {}",
        '{"coupling_map": [[0, 2], [2, 1], [1, 3]]}',
        "coupling_map = [[0, 2], [2, 1], [1, 3]]",
        "q1,q2\n0,2\n2,1\n1,3",
        "Qubit 1,Qubit 2,error\n0,2,0.01\n2,1,1e-3\n1,3,2%",
        "2 <- 0\n2 -> 1\n3 <- 1",
        "target,source\n2,0\n1,2\n3,1",
        "# target source\n2 0\n1 2\n3 1",
        "error;to;from\n0,5;2;0\n0,5;1;2\n0,25;3;1",
        "4\n0 2\n2 1\n1 3",
        "3\n0 2\n2 1\n1 3",
        "4 3\n0 2 0.1\n2 1 0.1\n1 3 0.1",
        "0 2 0.01\n2 1 0.02\n1 3 0.03",
        "0 2 1\n2 1 1\n1 3 1",
        FRAME.to_csv(),
        FRAME.to_string(),
        FRAME.assign(x=0.5).set_axis(range(3), axis=1).to_csv(index=False),
        NAMED.to_csv(),
        NAMED.to_string(),
        NAMED.to_json(orient="records"),
    ],
)
def test_forms_of_one_graph(text):
    assert read(text) == EDGES
    assert js.from_coupling_map(js.Haar(), read(text)).qubits == [0, 1, 2, 3]


@pytest.mark.parametrize("text", ["0,1\n1,2", "q0,q1\nq1,q2", "0,1\n0,1\n1,2", "0 1\n1 2"])
def test_a_first_edge_that_could_pass_for_a_header(text):
    assert read(text) == [(0, 1), (1, 2)]


def test_the_edge_list_of_a_grid():
    grid = networkx.grid_2d_graph(2, 3)
    found = networkx.Graph(read("\n".join(networkx.generate_edgelist(grid))))
    assert networkx.is_isomorphic(found, grid)


@pytest.mark.parametrize(
    ("text", "qubits"),
    [
        ('{"n_qubits": 4, "coupling_map": [[0, 1]]}', [0, 1, 2, 3]),
        ('{"nodes": [{"id": 5}, {"id": 1}], "links": [{"source": 1, "target": 2}]}', [1, 2, 5]),
        ("4\n0 1", [0, 1, 2, 3]),
        ("sites = 3\n2 3", [1, 2, 3]),
        ("3\n1 2\n2 3", [1, 2, 3]),
    ],
)
def test_declared_qubits_stay(text, qubits):
    assert js.from_coupling_map(js.Haar(), read(text)).qubits == qubits


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1\n1 2 0.5", "line 2"),
        ("0 1\nend", "line 2"),
        ("# x\n0 1x", "line 2"),
        ("\n1.5 2", "line 2"),
        ("0,1\n#N/A,2", "line 2"),
        ("4 3\n0 1\n1 2\n2 3", "line 1.*source,target.*sites = 4"),
        ("0,1\n2,3\n3,4", "line 1.*pandas"),
        ("0,1\n1,0\n1,2", "line 1.*pandas"),
        ("0 3 4\n1 4 5", "line 1.*index,source,target"),
        ("0 1 0\n1 0 1\n0 1 0", "adjacency matrix"),
        ("(0, 0) (0, 1)\n(0, 1) (1, 1)", "line 1.*nodes of a grid"),
        ('{"n_qubits": 2, "edges": [[0, 1], [1, 5]]}', "'n_qubits' gives 2 qubits"),
        ('{"edges": [[0, 1], [1, 2],]}', "not valid JSON at line 1"),
        ('// a chip\n{"coupling_map": [[0, 1]]}', "not valid JSON at line 1"),
        ("source,target\n,2\n0,1", "line 2.*not two site numbers"),
        ("source,target\n3,\n0,1", "line 2.*not two site numbers"),
    ],
)
def test_what_is_unclear_is_refused_by_its_line(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["0 1\n"], daemon=True).start()
    assert js.read_edges(pipe) == [(0, 1)]
