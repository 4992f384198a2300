"""Circuits of other libraries, and their moments from those libraries' own simulators."""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, random_unitary
from qiskit_aer import noise

CHANNELS = [
    noise.amplitude_damping_error(0.2),
    noise.depolarizing_error(0.1, 2),
    noise.thermal_relaxation_error(50, 70, 9),
    noise.pauli_error([("XZ", 0.1), ("II", 0.9)]),
]


def random_circuit(random, qubits=3, angles=3, *, noisy=True, cliffords=False):
    """It has no symmetry, and its angles stand among fixed gates and channels."""
    circuit = QuantumCircuit(qubits)
    for k in range(angles + 1):
        for _ in range(3):
            a, b = random.permutation(qubits)[:2].tolist()
            getattr(circuit, random.choice(["h", "s", "sx"] + ["t"] * (not cliffords)))(a)
            getattr(circuit, random.choice(["cx", "cz", "iswap", "ecr"]))(a, b)
        if not cliffords:
            circuit.append(UnitaryGate(random_unitary(4, seed=int(random.integers(99)))), [b, a])
        if noisy:
            channel = CHANNELS[random.integers(2) * 2 + 1 if cliffords else random.integers(4)]
            circuit.append(channel, [a, b][: channel.num_qubits])
        if k < angles:
            name = random.choice(["rx", "ry", "rz", "p", "rzx"])
            getattr(circuit, name)(Parameter(f"a{7 * k % 5}"), *[b, a][: 1 + (name == "rzx")])
    return circuit


def observable(terms, qubits):
    """From a mapping such as {"X0 Z2": 0.5}."""
    sparse = [
        ("".join(x[0] for x in text.split()), [int(x[1:]) for x in text.split()], value)
        for text, value in terms.items()
    ]
    return SparsePauliOp.from_sparse_list(sparse, qubits)


def moments(loss, count, points=3, period=2 * np.pi):
    """The mean, the variance and those of the derivatives, by quadrature on an even grid."""
    grid = itertools.product(np.arange(points) * period / points, repeat=count)
    values = np.reshape([loss(point) for point in grid], [points] * count)
    factors = 2j * np.pi * np.fft.fftfreq(points, period / points)
    slopes = [
        np.fft.ifft(np.fft.fft(np.moveaxis(values, k, -1)) * factors).real for k in range(count)
    ]
    return values.mean(), values.var(), np.array([x.var() for x in slopes])


def qiskit_moments(circuit, operator, state="0", **grid):
    def loss(point):
        first = DensityMatrix.from_label((state * circuit.num_qubits)[: circuit.num_qubits][::-1])
        return first.evolve(circuit.assign_parameters(point)).expectation_value(operator).real

    return moments(loss, circuit.num_parameters, **grid)
