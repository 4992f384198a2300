"""An observable as a chain in the basis of `Geometry.dual`, and sums of such."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...observables.scale import normalised, power_of_two
from .chain import Chain, einsum, padded
from .contractions import Functional
from .geometry import Geometry


def as_dual(functional: Functional, geometry: Geometry) -> Functional:
    """A functional with its levels in the dual basis, and its size in its exponent."""
    inverse = geometry.duals(inverse=True).astype(functional.cores.dtype)
    cores = (functional.cores[:, :, None] * inverse[:, :, :, None, None]).sum(1)
    right, shift = normalised(functional.right)
    return Functional(cores, functional.left, right, functional.exponent + shift)


def as_functional(dual: Chain, geometry: Geometry) -> Functional:
    """A dual chain as a function of the stored numbers, with the identity outside its window."""
    cores = jnp.where(dual.reverse, dual.cores.mT, dual.cores)
    cores = einsum("pcab,pcs->psab", cores, geometry.duals().astype(cores.dtype))
    place, end = (
        jnp.arange(geometry.sites)[:, None, None, None],
        jnp.eye(cores.shape[2], dtype=cores.dtype)[0],
    )
    outside = padded(jnp.ones((1, 1, 1, 1), cores.dtype), (1, *cores.shape[1:]))
    return Functional(
        jnp.where((place < dual.low) | (place > dual.high), outside, cores), end, end, dual.exponent
    )


def _on_identities(
    core_at: Any, empty: Array, vector: Array, start: Any, stop: Any, step: int
) -> tuple[Array, Array]:
    """A boundary vector, moved inwards over sites that hold the identity, and its exponent."""

    def across(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        here = start + step * k
        matrix = (core_at(here) * empty[here][:, None, None]).sum(0)
        vector, shift = normalised(((matrix if step > 0 else matrix.T) * state[0][:, None]).sum(0))
        return vector, state[1] + shift

    return jax.lax.fori_loop(
        0, step * (stop - start), across, (vector, jnp.zeros((), vector.dtype))
    )


def identity_value(dual: Chain, geometry: Geometry) -> Functional:
    """The functional that agrees with a dual chain on the identity string, and is else 0."""
    dtype = dual.cores.dtype
    empty, end = (
        jnp.asarray(geometry.duals()[:, :, 0], dtype),
        jnp.eye(dual.cores.shape[2], dtype=dtype)[0],
    )
    vector, shift = _on_identities(dual.ascending, empty, end, dual.low, dual.high + 1, 1)
    cores = padded(
        jnp.ones((geometry.sites, 1, 1, 1), dtype), (geometry.sites, geometry.depth, 1, 1)
    )
    return Functional(cores, jnp.ones(1, dtype), vector[:1], dual.exponent + shift)


def summed(
    dual: Chain | None, sources: Sequence[Functional], like: Chain, geometry: Geometry
) -> Chain:
    """The sum of a dual chain and some more, on the window of ``like`` and in its direction.

    The bonds add up, and the result is not in canonical form.
    """
    dtype = like.cores.dtype
    empty = jnp.asarray(geometry.duals()[:, :, 0], dtype)
    parts = [
        (f.cores.__getitem__, f.left, f.right, f.exponent, 0, geometry.sites - 1) for f in sources
    ]
    if dual is not None:
        end = jnp.eye(dual.cores.shape[2], dtype=dtype)[0]
        parts.insert(0, (dual.ascending, end, end, dual.exponent, dual.low, dual.high))
    lefts, rights, exponents = [], [], []
    for core_at, left, right, exponent, low, high in parts:
        left, first = _on_identities(core_at, empty, left, low, like.low, 1)
        right, second = _on_identities(core_at, empty, right, high, like.high, -1)
        there = left.any() & right.any() & core_at(like.low).any()
        lefts, rights = [*lefts, left], [*rights, right]
        exponents.append(jnp.where(there, exponent + first + second, -jnp.inf))
    top = jnp.nan_to_num(jnp.stack(exponents).max(), neginf=0.0)
    rights = [
        jnp.where(e > -jnp.inf, x * power_of_two(e - top, dtype), 0)
        for x, e in zip(rights, exponents, strict=True)
    ]
    left, right = jnp.concatenate(lefts), jnp.concatenate(rights)
    bond, offsets = len(left), np.cumsum([0, *map(len, lefts)])
    corner = jnp.eye(bond, dtype=dtype)[0]

    def place(here: Array, cores: Array) -> Array:
        core = sum(
            jnp.pad(part[0](here), ((0, 0), *[(a, bond - b)] * 2))
            for part, a, b in zip(parts, offsets, offsets[1:], strict=False)
        )
        opening = corner[None, :, None] * (core * left[None, :, None]).sum(1, keepdims=True)
        core = jnp.where(here == like.low, opening, core)
        closing = corner[None, None, :] * (core * right[None, None, :]).sum(2, keepdims=True)
        core = jnp.where(here == like.high, closing, core)
        return cores.at[here].set(jnp.where(like.reverse, core.mT, core))

    cores = jax.lax.fori_loop(
        like.low,
        like.high + 1,
        place,
        jnp.zeros((geometry.sites, geometry.depth, bond, bond), dtype),
    )
    return Chain(cores, top, like.low, like.high, like.reverse)
