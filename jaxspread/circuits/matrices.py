"""The matrices of many gates at once, so that compiling does not grow with their number."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Values, constant_in, matmul, namespace
from ..checks import on_host
from ..devices import prefers_host
from ..ensembles.base import Ensemble, average_over_levels
from ..ensembles.blocks import Block, stacked_blocks
from ..paulis.levels import Levels, Row
from .circuit import Circuit
from .damping import AmplitudeDamping


class Placed(NamedTuple):
    """A gate in its place: its ensemble, and for each leg the levels and the row of the noise.

    No ensemble means noise alone, and no rows no noise. ``flipped`` asks for the matrix with its
    second leg first.
    """

    ensemble: int | None
    levels: Row
    rows: tuple[int, ...]
    flipped: bool = False


def _family(gates: Ensemble) -> Any:
    """Equal for ensembles that differ only in the values of their arrays."""
    if isinstance(gates, Block):
        return Block
    leaves, structure = jax.tree.flatten(gates)
    return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else id(x) for x in leaves)


@eqx.filter_jit
def _each(stacked: Any, rest: Any, count: int, levels: Row | None) -> Any:
    """For each ensemble of a stack, its matrix on the levels; or else both its transitions."""

    def one(arrays: Any) -> Any:
        gates = eqx.combine(arrays, rest)
        return (
            gates.on_levels(*levels) if levels else (gates.binary_transition(), gates.transition())
        )

    return jax.vmap(one, axis_size=count)(stacked)


class Matrices:
    """The matrices of a circuit. They are JAX's if ``traced``, and else NumPy's."""

    def __init__(self, circuit: Circuit, *, traced: bool = False) -> None:
        self.circuit = circuit
        self.traced, self._noisy = traced, circuit.is_noisy
        self.xp: Any = jnp if self.traced else np
        self.rows = 1 if circuit.noise is None else circuit.noise.rows(circuit.q)
        families: dict[Any, list[int]] = {}
        for index, gates in enumerate(circuit.ensembles):
            families.setdefault(_family(gates), []).append(index)
        self._members = list(families.values())
        self._place = {i: (f, k) for f, ids in enumerate(self._members) for k, i in enumerate(ids)}
        self._evaluate, self.damping = map(functools.cache, (self._evaluate, self.damping))

    def placed(
        self, ensemble: int | None, sites: Sequence[int], levels: Sequence[Levels]
    ) -> Placed:
        """A gate on some sites, given the levels of all."""
        rows = tuple(site % self.rows for site in sites)
        return Placed(ensemble, tuple(levels[site] for site in sites), rows)

    def _evaluate(self, family: int, levels: Row | None) -> Any:
        members = [self.circuit.ensembles[index] for index in self._members[family]]
        arrays, rest = eqx.partition(members[0], eqx.is_array)
        columns = zip(*(filter(eqx.is_array, jax.tree.leaves(m)) for m in members), strict=True)
        stacked = jax.tree.unflatten(jax.tree.structure(arrays), map(self.xp.stack, columns))
        arguments = stacked, rest, len(members), levels
        return _each(*arguments) if self.traced else on_host(prefers_host(_each)(*arguments))

    def _transitions(self, family: int, levels: Row) -> Any:
        """Small transitions are compiled once, whole, so that new levels compile nothing."""
        q = self.circuit.q
        if self.traced or q > 3 or len(levels) == 1 or any(site.has_cross for site in levels):
            return self._evaluate(family, levels)
        binary, full = self._evaluate(family, None)
        if levels == (Levels.binary(q),) * 2:
            return binary
        return average_over_levels(full.astype(float), *levels)

    def damping(self, levels: Levels) -> Any:
        """For each row of the noise, the factor on each level."""
        noise, q = self.circuit.noise, self.circuit.q
        assert noise is not None
        noise = noise if self.traced else on_host(noise)
        factors = self.xp.asarray(
            noise.on_cross_terms(q) if levels.has_cross else noise.survival(q)
        )
        return (levels.averages()[None] * factors[:, None, :]).sum(2)

    def _alike(self, gates: Sequence[Placed]) -> Any:
        """(gate, before, after) for gates of one family on the same levels, with their noise."""
        index, levels, _, flipped = gates[0]
        counts = [site.count for site in levels]
        if index is None:
            matrices = np.tile(np.eye(math.prod(counts)), (len(gates), 1, 1))
        elif isinstance(self.circuit.ensembles[index], Block):
            blocks: list[Any] = [self.circuit.ensembles[gate.ensemble or 0] for gate in gates]
            matrices = stacked_blocks(blocks, levels, getattr(self.circuit, "marks", None))
        else:
            picks = np.array([self._place[gate.ensemble or 0][1] for gate in gates])
            matrices = self._transitions(self._place[index][0], levels)[picks]
        noise, rows = self.circuit.noise, np.array([gate.rows for gate in gates]).T
        if isinstance(noise, AmplitudeDamping) and len(rows):
            noise = noise if self.traced else on_host(noise)
            each = [noise.on_levels(x)[row] for x, row in zip(levels, rows, strict=True)]
            both = (
                each[0]
                if len(each) == 1
                else each[0][:, :, None, :, None] * each[1][:, None, :, None]
            )
            matrices = matmul(matrices, both.reshape(matrices.shape))
        elif noise is not None and len(rows):
            factors = [self.damping(x)[row] for x, row in zip(levels, rows, strict=True)]
            both = factors[0] if len(levels) == 1 else factors[0][:, :, None] * factors[1][:, None]
            matrices = matrices * both.reshape(len(gates), 1, -1)
        if flipped:
            return (
                matrices.reshape(-1, *counts * 2).transpose(0, 2, 1, 4, 3).reshape(matrices.shape)
            )
        return matrices

    def _groups(self, gates: Sequence[Placed]) -> list[list[Placed]]:
        groups: dict[tuple[object, ...], dict[Placed, None]] = {}
        for gate in gates:
            family = None if gate.ensemble is None else self._place[gate.ensemble][0]
            groups.setdefault((family, gate.levels, gate.flipped, not gate.rows), {})[gate] = None
        return list(map(list, groups.values()))

    def entries(self, groups: Sequence[Sequence[Placed]], dtype: DTypeLike) -> Values:
        """The matrices of groups of gates that are alike, one after another."""
        parts = [np.zeros(0, dtype)]
        for members in groups:
            matrices = self._alike(members).astype(dtype)
            crossed = any(site.has_cross for site in members[0].levels)
            conserving = not self._noisy and not crossed
            parts.append((_balanced(matrices) if conserving else matrices).ravel())
        return self.xp.concatenate(parts)

    def table(self, gates: Sequence[Placed], dtype: DTypeLike) -> tuple[Values, np.ndarray]:
        """The entries of all the matrices in one vector, and where those of each gate begin."""
        groups, starts, filled = self._groups(gates), {}, 0
        for gate in itertools.chain(*groups):
            starts[gate] = filled
            filled += math.prod(site.count for site in gate.levels) ** 2
        places = np.array([starts[gate] for gate in gates], np.int32)
        if self.traced:
            return _compiled_entries(self.circuit, _Groups(map(tuple, groups)), dtype), places
        return self.entries(groups, dtype), places

    def tensors(self, gates: Sequence[Placed], dtype: Any) -> Any:
        """(gate, before, ..., after, ...) for gates of one shape."""
        counts = [site.count for site in gates[0].levels[:: -1 if gates[0].flipped else 1]]
        table, starts = self.table(gates, dtype)
        size = math.prod(counts) ** 2
        return table.reshape(-1, size)[starts // size].reshape(-1, *counts * 2)


class _Groups(tuple[tuple[Placed, ...], ...]):
    """A tuple that JAX takes as one leaf."""


@eqx.filter_jit
def _compiled_entries(circuit: Circuit, groups: _Groups, dtype: DTypeLike) -> Values:
    """One program, where a plain ``grad`` would compile each small step on its own."""
    return Matrices(circuit, traced=True).entries(groups, dtype)


def _balanced(matrices: Any) -> Any:
    """Make the rows of small float32 matrices sum to one exactly.

    Every gate repeats the same rounding error, so the total weight would drift in step with
    their number. The remainder goes to the smallest entry that it changes by under a millionth.
    Equal entries share it where they can, since the kernel is faster on a symmetric gate.
    """
    size, xp = matrices.shape[-1], namespace(matrices)
    if matrices.dtype != np.float32 or size > 12:
        return matrices
    even = constant_in(matrices)
    for shared in (True, False):
        high = xp.round(even * 4096) / 4096  # Both partial sums are then almost exact.
        remainder = (1 - high.sum(2, keepdims=True)) - (even - high).sum(2, keepdims=True)
        large = xp.where(even > 1 / 16, even, 2)
        first = large.argmin(2)[:, :, None] == np.arange(size)[None, None]
        chosen = (large == large.min(2, keepdims=True) if shared else first).astype(np.float32)
        remainder = xp.where(abs(remainder) < 2**-21, remainder, 0)
        even = even + remainder * chosen / chosen.sum(2, keepdims=True)
    return matrices + (even - constant_in(matrices))
