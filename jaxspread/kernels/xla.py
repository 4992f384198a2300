"""The planner's passes as XLA's matrix products: the GPU's kernel, and the twin of the C++ one.

A state is an array of any shape whose entries, in row-major order, are indexed by sites with
``levels[i]`` values each. Views have at most five axes, since compile time explodes with rank.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import Values, namespace
from .blocks import blocks_of
from .planner import Pass, Sites, xla_passes
from .sequence import Gates

_LARGEST_ELEMENTWISE = 81  # Rows of a distant gate that a GPU applies term by term.
_LONG_PASS = 2**22  # Entries from which Python waits for each pass, so that Ctrl-C can stop it.


class Settings(NamedTuple):
    """The most ``rows`` of a block, and whether the program is for a GPU.

    With ``few``, each pass is a program of its own, and the plan keeps to few shapes of them.
    """

    rows: int
    gpu: bool
    few: bool = False


@functools.cache
def compiled(
    function: Callable[..., Values], *, autotune: bool, donate: bool = False
) -> Callable[..., Values]:
    """``function`` under jit. With ``donate`` it may overwrite all its arguments but the first."""
    options = {} if autotune else {"compiler_options": {"xla_gpu_autotune_level": 0}}
    given: Literal["all-except-first", "none"] = "all-except-first" if donate else "none"
    return eqx.filter_jit(function, donate=given, **options)  # pyright: ignore


def _view(levels: Sequence[int], block: Pass) -> tuple[int, ...]:
    """The leading axes as which a pass sees the state: its block, or those around two sites."""
    size = math.prod(levels[site] for site in block.sites)
    if block.rotates or block.batch:
        return (block.batch, size) if block.batch else (size,)
    i, j = block.sites[0], block.sites[-1]
    return math.prod(levels[:i]), levels[i], math.prod(levels[i + 1 : j]), levels[j] if i < j else 1


def _in_place(view: Array, matrix: Array, gpu: bool) -> Array:
    """A gate on the axes 1 and 3 of five. A GPU saves two transposes by summing term by term."""
    first, second = view.shape[1], view.shape[3]
    if not gpu or first * second > _LARGEST_ELEMENTWISE:
        tensor = matrix.reshape(first, second, first, second)
        return jnp.einsum("lambr,abpq->lpmqr", view, tensor, precision="highest")
    rows, view = matrix.reshape(first, second, 1, first, 1, second, 1), _barrier(view)
    pairs = np.ndindex(first, second)
    terms = [view[:, a : a + 1, :, b : b + 1] * rows[a, b] for a, b in pairs]
    return _barrier(sum(terms[1:], terms[0]))


_barrier = jax.lax.optimization_barrier


def one_pass(
    state: Array, matrix: Array, axes: tuple[int, ...], *, gpu: bool, summed: bool
) -> tuple[Array, Array | None]:
    """The state after a pass and, if ``summed``, the sums over all other sites before it.

    The program depends on the sizes alone, so it serves every depth, site and gate.
    """
    view = state.reshape(*axes, -1)
    if len(axes) == 1:
        after = jax.lax.dot_general(view, matrix, (((0,), (0,)), ((), ())), "highest")
    elif len(axes) == 2:
        stack = jax.lax.broadcast(matrix.T, axes[:1])
        after = jax.lax.dot_general(stack, view, (((2,), (1,)), ((0,), (0,))), "highest")
    else:
        after = _in_place(view, matrix, gpu)
    if not summed:
        return after.reshape(state.shape), None
    sums = view.sum(-1)
    sums = sums if len(axes) == 1 else sums.sum(tuple(range(0, len(axes), 2))).ravel()
    # XLA would otherwise keep each state until it sums them all.
    return _barrier((after.reshape(state.shape), sums))


def passes(levels: Sequence[int], sites: Sites, settings: Settings) -> int:
    """Sweeps over the state that these gates take. A product on distant sites transposes twice."""

    def cost(block: Pass) -> int:
        size = math.prod(levels[site] for site in block.sites)
        return (
            1
            if block.rotates or block.batch or (settings.gpu and size <= _LARGEST_ELEMENTWISE)
            else 3
        )

    return sum(map(cost, xla_passes(tuple(levels), sites, settings.rows, few=settings.few)))


def apply(
    state: Array, gates: Gates, settings: Settings, *, marginals: bool
) -> tuple[Array, Array]:
    """`Backend.apply` within a program. A GPU's derivative recomputes the passes in groups."""
    plan = xla_passes(gates.levels, gates.sites, settings.rows, few=settings.few)
    blocks = blocks_of(gates._replace(entries=jnp.asarray(gates.entries)), plan)

    def several(group: Sequence[Pass], state: Array, matrices: list[Array]) -> tuple[Array, list]:
        sums = []
        for block, matrix in zip(group, matrices, strict=True):
            axes = _view(gates.levels, block)
            state, before = one_pass(state, matrix, axes, gpu=settings.gpu, summed=marginals)
            sums.append(before)
        return state, sums

    recomputed = len(plan) > 9
    length, sums = math.isqrt(len(plan)) if recomputed else len(plan), []
    for k in range(0, len(plan), length):
        group = functools.partial(several, plan[k : k + length])
        group = jax.checkpoint(group) if recomputed else group
        state, more = group(state, blocks.matrices[k : k + length])
        sums += more
    return state, blocks.marginals(sums) if marginals else jnp.zeros(0, state.dtype)


def prepare(
    gates: Gates, settings: Settings, *, marginals: bool, autotune: bool
) -> Callable[[Values], tuple[Array, np.ndarray | None]]:
    """`Backend.prepare`: one call for each pass, with its matrix made on the host."""
    plan = xla_passes(gates.levels, gates.sites, settings.rows, few=settings.few)
    blocks, run = blocks_of(gates, plan), _jitted_pass(autotune=autotune)
    work = [(x, _view(gates.levels, block)) for x, block in zip(blocks.matrices, plan, strict=True)]

    def call(state: Values) -> tuple[Array, np.ndarray | None]:
        sums = []
        for matrix, axes in work:
            before = state
            state, found = run(before, matrix, axes, gpu=settings.gpu, summed=marginals)
            sums.append(found)
            if state.size >= _LONG_PASS:
                state.block_until_ready()
            if isinstance(before, Array):  # The caller's hold on it would make three states.
                before.delete()
        return state, blocks.marginals(jax.device_get(sums)) if marginals else None

    return call


@functools.cache
def _jitted_pass(*, autotune: bool) -> Callable[..., tuple[Array, Array | None]]:
    options = None if autotune else {"xla_gpu_autotune_level": 0}
    static = ("axes", "gpu", "summed")
    return jax.jit(one_pass, static_argnames=static, compiler_options=options)


def margins(state: Array) -> tuple[Array, Array]:
    """Row sums and column sums of a matrix."""
    return state.sum(axis=1), state.sum(axis=0)


def spread(
    state: Values, rows: Values, columns: Values, row_shares: Values, shares: Values
) -> Values:
    """``out[r, c] = state[rows[r], columns[c]] * row_shares[r] * shares[c]``."""
    take = namespace(state).take
    wide = take(state, columns, axis=1, mode="clip") * shares[None, :].astype(state.dtype)
    return take(wide, rows, axis=0, mode="clip") * row_shares[:, None].astype(state.dtype)


def copy(state: Array) -> Array:
    """One more pass that changes nothing.

    On a GPU, passes alternate between two buffers. After an odd number of them XLA would take a
    third buffer in order to finish in the first; this makes the number even.
    """
    state, one = _barrier((state, jnp.ones((), state.dtype)))
    return state * one
