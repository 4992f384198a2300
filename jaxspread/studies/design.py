"""How near a circuit is to a unitary 2-design, by depth.

The method is that of arXiv:2502.15995. The worst experiment prepares and
measures each qubit of two copies in a symmetric or an antisymmetric state. So the error is the
largest ``|<b|M|a> / <b|Haar|a> - 1|`` over such pairs, where M is the circuit on binary levels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul
from ..checks import integer, known, warn
from ..circuits.circuit import AllToAll, Circuit, as_circuit
from ..precision import default_float

MOST_QUBITS = 14
_CACHED = 2**16  # Entries that are evolved at a time.

# The weights of the identity and of the rest in each state. Its inverse has the measurements.
_STATES = np.array([[1.0, 1.0], [1.0, -3.0]])


def _apply(gate: Array, table: Array, first: int, second: int) -> Array:
    """``table`` has the measurement as its row, with qubit 0 as the slowest index."""
    gate = gate if first < second else gate.transpose(1, 0, 3, 2)
    low, high = sorted((first, second))
    view = table.reshape(2**low, 2, 2 ** (high - low - 1), 2, -1)
    terms = (
        view[:, i, None, :, j, None] * gate[i, j][None, :, None, :, None]
        for i in (0, 1)
        for j in (0, 1)
    )
    return sum(terms, start=jnp.zeros((), table.dtype)).reshape(table.shape)


@eqx.filter_jit
def _errors(circuit: Circuit, steps: int) -> Array:
    count, dtype = len(circuit.qubits), default_float()
    both, place = np.kron(_STATES, _STATES), {site: k for k, site in enumerate(circuit.qubits)}
    into, back = both.astype(dtype), np.linalg.inv(both).astype(dtype)
    gates = {
        k: matmul(matmul(into, x.binary_transition()), back).reshape(2, 2, 2, 2)
        for k, x in enumerate(circuit.ensembles)
        if x.legs == 2
    }
    odd = np.bitwise_count(np.arange(2**count)).astype(int)
    sign = (-1) ** odd
    haar = (3.0 ** (count - odd) * 2 / (2**count * (2**count + sign))).astype(dtype)

    def some(states: Array) -> Array:
        possible = sign[:, None] == jnp.asarray(sign)[states][None, :]

        def error(table: Array) -> Array:
            return jnp.where(possible, abs(table / haar[:, None] - 1), 0).max()

        def period(table: Array, _: None) -> tuple[Array, Array]:
            found = []
            for layer in circuit.bonds:
                found.append(error(table))
                for index, *sites in (gate for gate in layer if len(gate) == 3):
                    table = _apply(gates[index], table, *map(place.__getitem__, sites))
            return table, jnp.stack(found)

        table = (np.arange(2**count)[:, None] == states[None, :]).astype(dtype)
        found = jax.lax.scan(jax.checkpoint(period), table, length=steps // circuit.period + 1)[1]
        return found.ravel()[: steps + 1]

    states = jnp.arange(2**count).reshape(-1, min(2**count, max(8, _CACHED >> count)))
    return jax.lax.map(jax.checkpoint(some), states).max(0)


def design_error(circuit: Circuit, steps: int) -> Array:
    """The multiplicative error as an approximate 2-design, after 0 to ``steps`` layers.

    No outcome of any experiment on two copies of the circuit has a probability that differs from
    Haar's by more than this share. Every qubit has a Haar gate of its own before the first layer.

    It takes up to 14 qubits, no noise, and gates that even out both their sites at once: `Haar`,
    `LocalTwirl`, `FromBinaryTransition` and their mixtures. The time grows as ``4^qubits``.

    >>> js.design_error(js.brickwork(js.Haar(), 2, "open", start="even"), 1).round(9).tolist()
    [9.0, 0.0]
    """
    circuit, steps = as_circuit(circuit).checked(), integer("steps", steps, 0)
    if circuit.q != 2 or circuit.is_noisy or isinstance(circuit, AllToAll):
        raise ValueError(
            "design_error is for qubits on a fixed lattice with no noise; spectral_gap gives the "
            "rate at which any circuit converges"
        )
    for gates in circuit.ensembles:
        if not (gates.is_twirled and gates.keeps_binary):
            raise ValueError(
                f"design_error needs gates that even out their sites at once, and "
                f"{type(gates).__name__} does not; use Haar or LocalTwirl, or spectral_gap"
            )
    if len(circuit.qubits) > MOST_QUBITS:
        raise ValueError(
            f"design_error takes up to {MOST_QUBITS} qubits, got {len(circuit.qubits)}; "
            "spectral_gap gives the rate at which the error of larger circuits falls"
        )
    errors = _errors(circuit, steps)
    floor = 16 * circuit.sites * np.finfo(errors.dtype).eps
    if len(circuit.qubits) > 2 and known(errors[-1] < floor):
        warn(f"design errors below {floor:.0e} are rounding in {errors.dtype}; use fewer steps")
    return errors
