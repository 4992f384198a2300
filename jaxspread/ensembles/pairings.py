"""Exact averages over a group, as projections onto the tensors that it leaves alone.

For the classical groups those tensors are spanned by the ways to join the axes in pairs. This is
Weingarten's calculus, with the inverse of the Gram matrix taken numerically.
`copies` defines a moment.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..precision import default_float

Group = Literal["unitary", "orthogonal", "symplectic"]

J = np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(2))
"""iY x I. A symplectic gate has ``U^T J U = J``."""

CONJUGATION, CONGRUENCE = (0, 1) * 4, (0,) * 4 + (1,) * 4
"""Which axes of a moment get conj(V), under ``V U V†`` and under ``V U V^T``."""

Pairing = tuple[tuple[int, int], ...]


def _pairings(axes: Sequence[int]) -> Iterator[Pairing]:
    if not axes:
        yield ()
    for other in axes[1:]:
        for rest in _pairings([axis for axis in axes[1:] if axis != other]):
            yield ((axes[0], other), *rest)


class Invariants(NamedTuple):
    """For each pairing, the places and signs of its entries in a flat tensor."""

    pairings: list[Pairing]
    places: np.ndarray
    signs: np.ndarray
    inverse_gram: np.ndarray
    shape: tuple[int, ...]

    def with_overlaps(self, overlaps: Any) -> Array:
        """The invariant tensor that has these inner products with the pairings."""
        shares = (self.inverse_gram.astype(default_float()) * overlaps[None, :]).sum(1)
        flat = jnp.zeros(int(np.prod(self.shape)), shares.dtype)
        return flat.at[self.places].add(shares[:, None] * self.signs).reshape(self.shape)

    def average(self, tensor: Any) -> Array:
        """The mean of a tensor over the group."""
        return self.with_overlaps((jnp.ravel(tensor)[self.places] * self.signs).sum(1))


@functools.cache
def invariants(group: Group, size: int, conjugated: tuple[int, ...]) -> Invariants:
    """The invariants of a tensor on whose axes V acts, or conj(V) where ``conjugated`` says so."""
    import scipy.sparse  # Only here, since it takes a while.

    count = len(conjugated)
    allowed = [
        pairing
        for pairing in _pairings(range(count))
        if group != "unitary" or all(conjugated[a] != conjugated[b] for a, b in pairing)
    ]
    free = np.indices((size,) * (count // 2)).reshape(count // 2, -1)
    places, signs = np.zeros((2, len(allowed), free.shape[1]), np.int32)
    signs += 1
    for k, pairing in enumerate(allowed):
        for (a, b), index in zip(pairing, free, strict=True):
            form = J if group == "symplectic" and conjugated[a] == conjugated[b] else np.eye(size)
            partner = abs(form).argmax(1)[index]
            places[k] += index * size ** (count - 1 - a) + partner * size ** (count - 1 - b)
            signs[k] *= form[index, partner].astype(np.int32)
    rows = np.repeat(np.arange(len(allowed)), free.shape[1])
    used = np.unique(places, return_inverse=True)[1].ravel()
    basis = scipy.sparse.csr_array((signs.ravel().astype(float), (rows, used)))
    inverse = np.linalg.pinv((basis @ basis.T).toarray(), 1e-10, hermitian=True)
    return Invariants(allowed, places, signs.astype(np.int8), inverse, (size,) * count)


def _as_moment(projector: np.ndarray) -> np.ndarray:
    """The mean of ``V x V x conj(V) x conj(V)``, a 256 x 256 matrix, as a moment."""
    return projector.reshape((4,) * 8).transpose(0, 4, 1, 5, 6, 2, 7, 3)


@functools.cache
def haar_moment(group: Group, det: int | None = None) -> np.ndarray:
    """The moment of Haar-random gates on two qubits, or of the orthogonal ones with a ``det``."""
    found = invariants(group, 4, (0, 0, 1, 1))
    basis = np.zeros((len(found.places), 256))
    np.put_along_axis(basis, found.places, found.signs, 1)
    volume = np.linalg.det(np.eye(4)[np.indices((4,) * 4).reshape(4, -1).T])
    return _as_moment(
        basis.T @ found.inverse_gram @ basis + (det or 0) * np.outer(volume, volume) / 24
    )


@functools.cache
def block_moment(charges: tuple[int, ...]) -> np.ndarray:
    """The moment of gates on two qubits that are Haar-random among the states of each charge."""
    sectors = [np.diag(np.equal(charges, charge) * 1.0) for charge in set(charges)]
    basis = np.array(
        [
            np.einsum(f"{joins}->abcd", first, second).ravel()
            for first, second in itertools.product(sectors, repeat=2)
            for joins in ("ac,bd", "ad,bc")
        ]
    )
    return _as_moment(np.linalg.pinv(basis, 1e-10) @ basis)


def invariant_moment(moments: Any, size: int) -> Array:
    """The moment of a unitary-invariant ensemble, from its `Moments`."""
    r11, r22, r1111, r112 = (jnp.asarray(r) + 0j for r in moments)
    traces = {(): 1, (-1, 1): r11, (-2, 2): r22, (-1, -1, 1, 1): r1111}
    traces |= {(-2, 1, 1): r112, (-1, -1, 2): r112.conj()}
    found = invariants("unitary", size, CONJUGATION)

    def overlap(pairing: Pairing) -> Any:
        """Each loop is the trace of a power of U."""
        loops = [{k} for k in range(4)]
        for a, b in pairing:
            joined = set().union(*(loop for loop in loops if loop & {a // 2, b // 2}))
            loops = [loop for loop in loops if not loop & joined] + [joined]
        powers = sorted(sum(1 if k < 2 else -1 for k in loop) for loop in loops)
        return size ** powers.count(0) * traces[tuple(filter(None, powers))] + 0 * r11

    return found.with_overlaps(jnp.stack(list(map(overlap, found.pairings))))
