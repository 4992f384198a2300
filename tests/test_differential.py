"""Random combinations of every feature, against `two_copies`, which shares no code with them.

``pytest tests/test_differential.py --cases 400`` runs more than CI does.
"""

import warnings

import cirq
import jax
import numpy as np
import pytest
import reference
import two_copies
from cases import unitary

import jaxspread as js
from jaxspread.methods.exact import fusion

FIXED = unitary(2, 5)
SITES = 4


def _fsim(x):
    c, s = np.cos(x), -1j * np.sin(x)
    return np.array([[1, 0, 0, 0], [0, c, s, 0], [0, s, c, 0], [0, 0, 0, np.exp(-0.4j)]])


# Each is the package's ensemble, and the reference's map on two copies, for a parameter x.
ENSEMBLES = {
    "haar or idle": (
        lambda x: js.Mixture([js.Haar(), js.Poisson(1.0)], jax.numpy.stack([x, 1 - x])),
        lambda x: x * two_copies.invariant(None) + (1 - x) * np.eye(256),
    ),
    "spectrum": (
        lambda x: js.FixedSpectrum(x * np.array([0, 1, 2.5, -1])),
        lambda x: two_copies.invariant(np.diag(np.exp(1j * x * np.array([0, 1, 2.5, -1])))),
    ),
    "local twirl": (
        lambda x: js.LocalTwirl(js.gates.fsim(x, 0.4)),
        lambda x: two_copies.between(two_copies.CLIFFORDS, _fsim(x)),
    ),
    "pauli twirl": (
        lambda x: js.PauliTwirl(js.gates.fsim(x, 0.4) @ FIXED),
        lambda x: two_copies.between(reference.paulis(2), _fsim(x) @ FIXED),
    ),
    "phase twirl": (
        lambda x: js.PhaseTwirl(js.gates.fsim(x, 0.4)),
        lambda x: two_copies.between(two_copies.Z_ROTATIONS, _fsim(x)),
    ),
    "fixed": (
        lambda x: js.GateSet(js.gates.fsim(x, 0.4) @ FIXED),
        lambda x: two_copies.between(np.eye(2)[None], _fsim(x) @ FIXED),
    ),
}
LATTICES = {
    "ring": [[(1, 2), (3, 0)], [(0, 1), (2, 3)]],
    "chain": [[(1, 2)], [(0, 1), (2, 3)]],
    "star": [[(1, 0)], [(1, 3)], [(2, 1)]],
    "distant": [[(0, 2), (3, 1)], [], [(0, 3)], [(2, 1)]],
}
RATES = np.array([0.0, 0.1, 0.02, 0.3])
NOISES = {
    "none": (None, [np.eye(4)] * SITES),
    "even": (js.Depolarizing(0.06), [two_copies.pauli_noise([0.02] * 3)] * SITES),
    "by site": (js.Depolarizing(RATES), [two_copies.pauli_noise([p / 3] * 3) for p in RATES]),
    "dephasing": (
        js.PauliChannel([0.01, 0, 0.1]),
        [two_copies.pauli_noise([0.01, 0, 0.1])] * SITES,
    ),
    "damping": (js.AmplitudeDamping(RATES), list(map(two_copies.damping, RATES))),
}
STARTS = {"string": {"IXII": 1}, "long": {"ZYIX": 1}, "sum": {"ZIII": 0.6, "IZXI": -0.8}}
OF_OPERATORS = {
    "otoc": js.OTOC("X"),
    "placed": js.OTOC("Z0 X3"),
    "right": js.RightEnd(),
    "sizes": js.SizeDistribution(),
    "echo": js.TotalWeight(),
    "own": lambda weights: weights.site_marginals()[2, 2] ** 2,
}
OF_STATES = {
    "purity": js.Purity([0, 2]),
    "collision": js.Collision(),
    "xeb": js.XEB(),
    "fidelity": js.Fidelity(),
}
CHOICES = {
    "gates": list(ENSEMBLES),
    "lattice": list(LATTICES),
    "noise": ["none", *NOISES],
    "start": [*STARTS, "state"],
    "method": ["compact", "compact", "dense", "mps"],
    "kernel": ["auto", "xla"],
    "devices": [1, 1, 1, 2],
    "dtype": ["float64", "float64", "float32"],
    "use": ["plain", "checkpoint", "continued", "jit", "grad", "jit grad", "jvp"],
    "steps": range(1, 12),
    "every": [1, 1, 2, 3],
    "fused": [False, True],
    "gate error": [0, 0, 0.05],
    "imported": [False, True],
}


def draw(seed):
    random = np.random.default_rng(seed)
    case = {key: values[random.integers(len(values))] for key, values in CHOICES.items()}
    pool = OF_STATES if case["start"] == "state" else OF_OPERATORS
    case["observe"] = {name: pool[name] for name in random.choice(list(pool), 2).tolist()}
    if case["method"] == "mps":
        case |= {"devices": 1, "use": case["use"].replace("jvp", "grad")}
        crossed = case["gates"] in ("phase twirl", "fixed") or case["noise"] == "damping"
        if crossed and "grad" in case["use"]:
            case["use"] = "plain"  # Cross terms need the whole bond, whose gradient takes minutes.
    if case["lattice"] != "chain" or case["use"] == "continued":  # Four sites leave no room.
        case["devices"] = 1
    given = case["gates"] in ("fixed", "pauli twirl") and case["use"] in (
        "plain",
        "checkpoint",
        "continued",
    )
    case["imported"] &= given
    if case["imported"]:  # It has layers of its own, so only the end can be compared.
        case |= {
            "every": 10**6,
            "noise": "none",
            "gate error": case["gate error"] * (case["gates"] == "fixed"),
        }
    return case


def imported(case, x):
    """The same gates in Cirq. An operator meets them in the reverse order."""
    qubits, layers = cirq.LineQubit.range(SITES), LATTICES[case["lattice"]]
    pairs = [pair for time in range(case["steps"]) for pair in layers[time % len(layers)]]
    gates = [cirq.MatrixGate(_fsim(x) @ FIXED)] + [cirq.depolarize(case["gate error"], 2)] * bool(
        case["gate error"]
    )
    order = pairs if case["start"] == "state" else pairs[::-1]
    source = cirq.Circuit([gate(qubits[a], qubits[b]) for a, b in order for gate in gates])
    source += cirq.Circuit(cirq.measure(*qubits))
    return js.from_circuit(source, "pauli" if case["gates"] == "pauli twirl" else None)


def expected(case, x):
    arguments = ENSEMBLES[case["gates"]][1](x), LATTICES[case["lattice"]], NOISES[case["noise"]][1]
    start = STARTS.get(case["start"], "0+r1")
    return {
        name: two_copies.record(name, *arguments, start, case["steps"], case["gate error"])
        for name in case["observe"]
    }


def found(case, x, start=None, steps=None, **more):
    gates = ENSEMBLES[case["gates"]][0](x)
    gates = js.Noisy(gates, case["gate error"]) if case["gate error"] else gates
    layers = [[(gates, *pair) for pair in layer] for layer in LATTICES[case["lattice"]]]
    circuit = js.Circuit(SITES, layers, NOISES[case["noise"]][0])
    circuit = imported(case, x) if case["imported"] else circuit
    steps = (circuit.period if case["imported"] else case["steps"]) if steps is None else steps
    start = STARTS.get(case["start"], js.ProductState("0+r1")) if start is None else start
    options = {
        key: case[key] for key in ("method", "kernel", "devices", "dtype", "observe", "every")
    }
    options |= {"bond": 256} if case["method"] == "mps" else {}
    with warnings.catch_warnings(action="ignore", category=js.AccuracyWarning):
        try:
            return js.evolve(circuit, start, steps, **options, **more)
        except ValueError as error:
            if "devices cannot divide this state" not in str(error):
                raise
    pytest.skip("two devices cannot share sites with an odd number of levels")


def test_a_random_case(seed, tmp_path, monkeypatch):
    case, x = draw(seed), 0.7
    if case["fused"]:  # As if the state were large.
        monkeypatch.setitem(fusion._FUSED_ENTRIES, "cpu", 2)
        monkeypatch.setattr(fusion, "_KEPT_ENTRIES", 0)
    print(case)
    steps = imported(case, x).period if case["imported"] else case["steps"]
    use, half, truth = case["use"], steps // 2, expected(case, x)
    tolerance = 1e-10 if case["dtype"] == "float64" else 2e-4

    times = np.array([*range(0, case["steps"], case["every"]), case["steps"]])

    def number(records):
        return sum(np.cos(np.arange(records[k].size)) @ records[k].ravel() for k in truth)

    if use in ("grad", "jit grad", "jvp"):
        slope = (jax.jacfwd if use == "jvp" else jax.grad)(lambda x: number(found(case, x)))
        slope = jax.jit(slope) if use == "jit grad" else slope
        exact = reference.slope(
            lambda x: number({k: v[times] for k, v in expected(case, x).items()}), x, 3e-4
        )
        np.testing.assert_allclose(slope(x), exact, rtol=100 * tolerance, atol=100 * tolerance)
        return
    if use == "checkpoint":
        found(case, x, steps=half, checkpoint=tmp_path)
        run = found(case, x, checkpoint=tmp_path, checkpoint_every=2)
    elif use == "continued":
        run = found(case, x, found(case, x, steps=half).weights, steps - half)
    else:
        run = jax.jit(lambda x: found(case, x))(x) if use == "jit" else found(case, x)
    for name, values in truth.items():
        pair = (run[name][-1], values[-1]) if case["imported"] else (run[name], values[run.times])
        np.testing.assert_allclose(*pair, tolerance, tolerance, err_msg=name)
