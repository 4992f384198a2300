"""The tensors of a matrix-product state, and one sweep of gates over them.

Shapes never change: every bond is padded to one size, and every site to the most levels. Sweeps
alternate in direction and leave each tensor transposed, so one loop serves both ways.
"""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...observables.scale import Scaled, magnitude, power_of_two

einsum = functools.partial(jnp.einsum, precision="highest")


class Chain(NamedTuple):
    """``2^exponent`` times the product of ``cores[position, level, bond before, bond after]``.

    Only the positions from ``low`` to ``high`` count; the others hold the identity. Before and
    after follow the next sweep, which descends if ``reverse``. Its first tensor holds the norm,
    the others are isometries, and the bonds at the two ends use their index 0 alone.
    """

    cores: Any
    exponent: Any
    low: Any
    high: Any
    reverse: Any

    def along(self, step: Any) -> Array:
        """The position so many steps into the next sweep."""
        return jnp.where(self.reverse, self.high - step, self.low + step)

    @property
    def window(self) -> Array:
        """``low``, ``high`` and ``reverse``, as the native kernel takes them."""
        return jnp.stack([jnp.asarray(x, np.int32) for x in self[2:]])

    def ascending(self, position: Any) -> Array:
        """One tensor, with its bonds in the order of the positions."""
        core = self.cores[position]
        return jnp.where(self.reverse, core.mT, core)


class Kind(NamedTuple):
    """What a sweep does at one position, and the levels there and at the next one.

    A move applies a one-site matrix. A gate also leaves its second site to the next operation.
    A swap is a gate that exchanges its sites.
    """

    role: Literal["move", "gate", "swap"]
    here: int
    following: int

    @property
    def after(self) -> tuple[int, int]:
        """The levels of the two positions afterwards."""
        return (self.following, self.here) if self.role == "swap" else (self.here, self.following)


class Sweep(NamedTuple):
    """For each position, an index into the kinds and one into that kind's table."""

    kind: Any
    entry: Any
    low: Any
    high: Any


class Tables(NamedTuple):
    """One-site matrices, padded, and for each kind of gate its (before, before, after, after)."""

    singles: Array
    pairs: dict[tuple[int, int], Array]

    def matrix(self, kind: Kind, entry: Array) -> Array | None:
        """The tensor of an operation; a swap needs none."""
        if kind.role == "swap":
            return None
        if kind.role == "gate":
            return jnp.take(self.pairs[kind.here, kind.following], entry, 0, mode="clip")
        return jnp.take(self.singles, entry, 0, mode="clip")[: kind.here, : kind.here]


def padded(core: Array, shape: tuple[int, ...]) -> Array:
    """``core`` filled up with zeros."""
    return jnp.pad(core, [(0, n - m) for n, m in zip(shape, core.shape, strict=True)])


def probe(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Fixed orthonormal directions that are special for no state."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(rows, columns)))[0].astype(dtype)


def _qr(matrix: Array) -> tuple[Array, Array]:
    """Householder's QR, which has no iteration that could fail to converge.

    Where a bond is not full, the spare columns would shrink until LAPACK divides by a number that
    XLA has flushed to zero. A trace of the probe, far below rounding, stops that.
    """
    height, width = matrix.shape
    trace = probe(height, width, matrix.dtype) * np.finfo(matrix.dtype).eps ** 2
    basis, rest = jnp.linalg.qr(matrix + trace)
    return basis, rest


def _basis(matrix: Array) -> Array:
    return _qr(matrix)[0]


def dot(a: Any, b: Any) -> Array:
    """A product of matrices that are laid out first, since XLA transposes slowly within one."""
    return jnp.matmul(*jax.lax.optimization_barrier((a, b)), precision="highest")


def unit(array: Array) -> Scaled:
    """A real array with a norm of order one, and the exponent taken out. Its squares must fit."""
    exponent = jnp.floor(magnitude(dot(array.ravel(), array.ravel())) / 2)
    return Scaled(array * power_of_two(-exponent, array.dtype), exponent)


def rows(core: Array) -> Array:
    """(level, bond, bond) as a matrix with the level among its rows."""
    return core.reshape(-1, core.shape[2])


def columns(core: Array) -> Array:
    """(level, bond, bond) as a matrix with the level among its columns."""
    return core.transpose(1, 0, 2).reshape(core.shape[1], -1)


def mixed(matrix: Any, parts: Sequence[Array]) -> Array:
    """``sum_s matrix[s] * parts[s]``, with the other axes of ``matrix`` in front."""
    if len(parts) > 4:
        return jnp.tensordot(matrix, jnp.stack(parts), (0, 0), precision="highest")
    lead = (None,) * (matrix.ndim - 1)
    terms = [row[..., None, None] * part[lead] for row, part in zip(matrix, parts, strict=True)]
    return functools.reduce(jnp.add, terms)


def gated(matrix: Array | None, pair: Array) -> Array:
    """(level, bond, level, bond) after a gate, or after a swap if there is no matrix."""
    if matrix is None:
        return pair.transpose(2, 1, 0, 3)
    if matrix.size > 16:
        return einsum("satc,stuv->uavc", pair, matrix)
    parts = [pair[s, :, t] for s in range(2) for t in range(2)]
    return mixed(matrix.reshape(4, 2, 2), parts).transpose(0, 2, 1, 3)


def _move(matrix: Array, centre: Array, following: Array, bond: int) -> tuple[Array, Array, Array]:
    block = rows(mixed(matrix, list(centre)))
    if block.shape[1] == bond:
        basis, rest = _qr(block)
    else:
        basis = _basis(dot(block, probe(block.shape[1], bond, block.dtype)))
        rest = dot(basis.T, block)
    return basis, dot(rest, columns(following)), jnp.zeros((), block.dtype)


def _gate(
    matrix: Array | None, centre: Array, following: Array, bond: int
) -> tuple[Array, Array, Array]:
    """Split the gated pair by one step of subspace iteration, begun from the old second tensor.

    The idea is that of Unfried, Hauschild and Pollmann, arXiv:2212.09782. A little of the probe
    is added, since the old tensor is blind to new directions where its bond is not yet full.
    The last result is the share of the squared norm that is discarded.
    """
    pair = dot(rows(centre), columns(following)).reshape(len(centre), bond, len(following), -1)
    pair = gated(matrix, pair)
    block = pair.reshape(len(pair) * bond, -1)
    guess = jnp.asarray(probe(block.shape[1], bond, block.dtype))
    if matrix is not None:
        guess = guess / 64 + columns(following)[:bond].T
    if matrix is None or matrix.size > 16:  # These can leave the old tensor's space altogether.
        guess = _basis(dot(block.T, _basis(dot(block, guess))))
    basis = _basis(dot(block, guess))
    kept, limits = dot(basis.T, block), np.finfo(block.dtype)
    before, after = (dot(x.ravel(), x.ravel()) + limits.tiny for x in (block, kept))
    return basis, kept, jnp.maximum(1 - after / before - 32 * limits.eps, 0)


def sweep(
    chain: Chain,
    program: Sweep,
    tables: Tables,
    kinds: tuple[Kind, ...],
    bond: int = 0,
    identity: Array | None = None,
) -> tuple[Chain, Array]:
    """Apply one operation at each position, and truncate to ``bond``, if given, on the way.

    Each truncation happens at the tensor that holds the norm, and nothing is renormalised: only
    powers of two move to the exponent. ``identity`` is the true weight of the identity string.
    Noise spares that string, so any error in it would soon outweigh all the rest. The second
    result is the discarded weight: the sum of the shares of the squared norm that were dropped.
    """
    chain = chain._replace(low=program.low, high=program.high)
    sites, depth, wide, _ = map(int, chain.cores.shape)
    bond, last = bond or wide, program.high - program.low

    def branch(kind: Kind, entry: Array, centre: Array, following: Array) -> tuple[Array, ...]:
        operands = tables.matrix(kind, entry), centre[: kind.here], following[: kind.following]
        if kind.role == "move":
            basis, centre, lost = _move(*operands, bond)  # pyright: ignore[reportArgumentType]
        else:
            basis, centre, lost = _gate(*operands, bond)
        done, centre = (
            basis.reshape(-1, bond, bond).mT,
            centre.reshape(bond, -1, wide).swapaxes(0, 1),
        )
        return padded(done, (depth, bond, bond)), padded(centre, (depth, bond, wide)), lost

    branches = [functools.partial(branch, kind) for kind in kinds]

    def advance(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        cores, centre, following, exponent, empty, discarded = state
        here = chain.along(step)
        done, centre, lost = jax.lax.switch(
            program.kind[here], branches, program.entry[here], centre, following
        )
        centre, shift = unit(centre)
        cores = cores.at[here].set(done)
        # Reading after the write lets XLA keep one copy of the cores.
        following = (cores if bond == wide else chain.cores)[chain.along(step + 2) % sites]
        empty = empty if identity is None else (done[0] * empty[None, :]).sum(1)
        return cores, centre, following, exponent + shift, empty, discarded + lost

    start = (
        chain.cores if bond == wide else identity_cores(sites, depth, bond, chain.cores.dtype),
        chain.cores[chain.along(0), :, :bond],
        chain.cores[chain.along(1) % sites],
        chain.exponent,
        jnp.eye(bond, dtype=chain.cores.dtype)[0],
        jnp.zeros((), chain.cores.dtype),
    )
    cores, centre, _, exponent, empty, discarded = jax.lax.fori_loop(0, last, advance, start)
    end = chain.along(last)
    matrix = jnp.take(tables.singles, program.entry[end], 0, mode="clip")
    centre = einsum("sa,su->ua", centre[:, :, 0], matrix)
    if identity is not None:
        excess = (centre[0] * empty).sum() - Scaled(identity, -exponent).plain()
        centre = centre.at[0].add(-excess * empty)
    cores = cores.at[end].set(padded(centre[:, None, :], cores.shape[1:]))
    return Chain(cores, exponent, program.low, program.high, ~chain.reverse), discarded


def identity_cores(sites: int, depth: int, bond: int, dtype: Any) -> Array:
    """The identity on every site."""
    corner = padded(jnp.ones((1, 1, 1), dtype), (depth, bond, bond))
    return jax.lax.broadcast(corner, (sites,))
