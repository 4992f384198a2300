"""The matrices of many gates at once, so that tracing does not grow with their number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensembles.base import Ensemble
from ..paulis.levels import Levels
from .circuit import Circuit


class Placed(NamedTuple):
    """A gate in its place: its ensemble, and for each leg the levels and the row of the noise.

    ``flipped`` asks for the matrix with its second leg first.
    """

    ensemble: int
    levels: tuple[Levels, ...]
    rows: tuple[int, ...]
    flipped: bool = False


def _family(gates: Ensemble) -> Any:
    """Equal for ensembles that differ only in the values of their arrays."""
    leaves, structure = jax.tree.flatten(gates)
    return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else id(x) for x in leaves)


def _transitions(members: Sequence[Ensemble], levels: tuple[Levels, ...]) -> Array:
    arrays, rest = eqx.partition(members[0], eqx.is_array)
    if len(members) == 1 or not jax.tree.leaves(arrays):
        return jax.lax.broadcast(members[0].between(*levels), (len(members),))
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *(eqx.filter(m, eqx.is_array) for m in members))
    return jax.vmap(lambda one: eqx.combine(one, rest).between(*levels))(stacked)


def damping(circuit: Circuit, levels: Levels) -> Array:
    """For each row of the noise, the factor on each level."""
    assert circuit.noise is not None
    return (levels.averages()[None] * circuit.noise.survival(circuit.q)[:, None, :]).sum(2)


def gate_tensors(circuit: Circuit, gates: Sequence[Placed]) -> Array:
    """(gate, before, before, after, after) for gates of one shape, with the noise that follows."""
    groups: dict[Any, list[int]] = {}
    for k, gate in enumerate(gates):
        key = _family(circuit.ensembles[gate.ensemble]), gate.levels, gate.flipped
        groups.setdefault(key, []).append(k)
    parts = []
    for (_, levels, flipped), members in groups.items():
        used, picks = np.unique([gates[k].ensemble for k in members], return_inverse=True)
        tensors = _transitions([circuit.ensembles[index] for index in used], levels)[picks]
        tensors = tensors.reshape(len(members), *(x.count for x in 2 * levels))
        if circuit.noise is not None:
            rows = np.array([gates[k].rows for k in members]).T
            left, right = (damping(circuit, x)[row] for x, row in zip(levels, rows, strict=True))
            tensors = tensors * (left[:, :, None] * right[:, None, :])[:, None, None]
        parts.append(tensors.transpose(0, 2, 1, 4, 3) if flipped else tensors)
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))]
