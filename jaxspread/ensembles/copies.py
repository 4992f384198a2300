"""Two copies of a gate: their mean on Pauli labels, and on the levels of a run.

A moment is the mean of ``U x U x U† x U†``, with a row and a column axis for each factor in turn.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..memory import require_memory
from ..paulis.labels import pauli_matrices, two_copy_basis
from ..paulis.levels import Levels
from ..precision import default_float

_einsum = functools.partial(jnp.einsum, precision="highest")


def require_two_copies(size: int) -> None:
    """Refuse a mean that is too large to build, for gates with ``size`` rows."""
    require_memory(
        8 * size**8 * default_float().itemsize,
        f"two copies of a gate with {size} rows",
        "use float32 or a larger machine, since no method does without it",
    )


def string_matrices(q: int, legs: int) -> np.ndarray:
    """The matrices of all labels on one site or on two."""
    single = pauli_matrices(q)
    if legs == 1:
        return single
    return np.einsum("aij,bkl->abikjl", single, single).reshape(q**4, q * q, q * q)


def moment_of(unitaries: Any, weights: Any) -> Array:
    """The moment of a stack of gates with these probabilities."""
    require_two_copies(unitaries.shape[-1])
    twice = _einsum("nab,ncd->nabcd", unitaries, unitaries)
    return _einsum("n,nabcd,nfehg->abcdefgh", weights, twice, twice.conj())


def from_moment(moment: Any, q: int) -> Array:
    """The `Ensemble.two_copy` of gates with a given moment."""
    size = len(moment)
    paulis = string_matrices(q, 1 if size == q else 2).astype(np.result_type(default_float(), 1j))
    operands = moment, paulis, paulis.conj(), paulis.conj(), paulis
    mean = _einsum("mnMNlkLK,akm,pln,bMK,rNL->abpr", *operands) / size**2
    return mean.real if q == 2 else mean


def from_transition(transition: Array) -> Array:
    """The `Ensemble.two_copy` of gates that erase all cross terms."""
    require_two_copies(round(len(transition) ** 0.5))
    same = jnp.eye(len(transition), dtype=transition.dtype)
    return same[:, :, None, None] * transition[:, None, :, None] * same[None, None]


def _without_rounding(matrix: Array) -> Array:
    """Zero where a symmetry gives zero, so that the kernel sees the sectors. Slopes are kept."""
    noise = abs(matrix) < 16 * jnp.finfo(matrix.dtype).eps
    return matrix - jnp.where(noise, jax.lax.stop_gradient(matrix), 0)


def transition_of(two_copy: Any) -> Array:
    """The part of a two-copy mean that takes weights to weights."""
    return _without_rounding(jnp.einsum("aapp->ap", two_copy).real.astype(default_float()))


def in_levels(two_copy: Any, levels: Sequence[Levels]) -> Array:
    """The matrix of a two-copy mean between the levels of its sites."""
    q, legs = levels[0].q, len(levels)
    basis = two_copy_basis(q).reshape(q**4, -1)
    tables = [site.averages() @ basis[: len(site.group)] for site in levels]
    tables += [site.members().T @ basis[: len(site.group)].conj() for site in levels]
    # Put the two copies of each site side by side.
    order = np.arange(4 * legs).reshape(2, 2, legs).transpose(0, 2, 1).ravel()
    tensor = jnp.asarray(two_copy).reshape((q * q,) * (4 * legs)).transpose(order.tolist())
    for table in tables:  # Each product moves one axis to the back.
        tensor = _einsum("sx,gs->xg", tensor.reshape(q**4, -1), table)
    rows = int(np.prod([site.count for site in levels]))
    return _without_rounding(tensor.real.reshape(rows, rows).astype(default_float()))
