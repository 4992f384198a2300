"""A gate as the front theory needs it: rates between its levels, relative to the identity gate."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul, namespace
from ..checks import choice
from ..ensembles.base import Ensemble, as_ensemble, require_noiseless, require_weights
from ..ensembles.binary import FromBinaryTransition
from ..paulis.levels import Levels

IX, XI, XX = 1, 2, 3

_SPREADING_PERIODS = 32


def front_ensemble(gates: Any, q: int | None = None) -> Ensemble:
    """An ensemble to which the front theory applies. A 4x4 matrix is taken as its transition."""
    if isinstance(gates, Array | np.ndarray | list) and np.shape(gates) == (4, 4):
        gates = FromBinaryTransition(gates, q or 2)
    gates = as_ensemble(gates)
    if gates.q != (q or gates.q):
        raise ValueError(f"the gates have q = {gates.q}, but q = {q} was given; leave q out")
    require_weights(gates, "the front theory")
    require_noiseless(gates, "the front theory")
    return gates.checked()


def binary_ensemble(gates: Any, q: int | None = None) -> Ensemble:
    """`front_ensemble`, for formulas that hold for binary levels only."""
    gates = front_ensemble(gates, q)
    if not gates.keeps_binary:
        raise ValueError(
            f"this needs weights that stay binary, and under {type(gates).__name__} they depend "
            "on which Pauli a site holds; use butterfly_velocity with order=0"
        )
    return gates


@eqx.filter_jit
def form_transition(gates: Ensemble) -> Array:
    """The transition between the levels that the gates settle to."""
    return gates.on_levels(gates.form, gates.form)


def mirrored(matrix: Any) -> Any:
    """A matrix on two sites with the sites exchanged."""
    n = math.isqrt(len(matrix))
    return matrix.reshape(n, n, n, n).transpose(1, 0, 3, 2).reshape(matrix.shape)


def rates_of(transition: Any, side: str) -> Any:
    """The transition minus the identity. A left front is the right front of the mirror image.

    The diagonal is rebuilt from the other entries, which keep their digits when they are small.
    """
    if choice("side", side, ("right", "left")) == "left":
        transition = mirrored(transition)
    xp, others = namespace(transition), np.pad(1 - np.eye(len(transition) - 1), ((1, 0), (1, 0)))
    moves = xp.where(others > 0, transition, 0)
    return moves - xp.diag(moves.sum(1))


def occupation_rates(rates: Any, levels: Levels) -> Any:
    """The rates between II, IX, XI and XX of scrambled labels. The tests below take these."""
    if levels.count == 2:
        return rates
    binary = Levels.binary(levels.q)
    rows, columns = (
        np.kron(x, x).astype(rates.dtype) for x in (binary.to(levels), levels.to(binary))
    )
    return matmul(matmul(rows, rates), columns)


def scrambles(rates: Any, levels: Levels) -> Any:
    """Whether every one-site operator spreads over a fair share of the strings of a short chain.

    A symmetry may halve that share once or twice. Clifford gates and matchgates fall far below.
    """
    xp, n = namespace(rates), levels.count
    sites, size = 6 if n <= 4 else 4, abs(rates).max()
    open_moves = (abs(rates) > 1e3 * np.finfo(rates.dtype).eps * size) & (rates > 0)
    stays = xp.diag(xp.diagonal(rates) > 1e-5 - 1)
    moves = (open_moves | stays).astype(np.float32)

    def period(_: Any, both: tuple[Any, Any]) -> tuple[Any, Any]:
        now, ever = both
        for site in (*range(1, sites - 1, 2), *range(0, sites - 1, 2)):
            now = xp.einsum("lar,ap->lpr", now.reshape(-1, n * n, n ** (sites - site - 2)), moves)
        now = xp.minimum(now.reshape(ever.shape), 1)
        return now, xp.maximum(ever, now)

    start = (np.arange(n**sites)[None] == np.arange(1, n)[:, None] * n ** (sites // 2)).astype(
        np.float32
    )
    if xp is np:
        reached = functools.reduce(
            lambda x, k: period(k, x), range(_SPREADING_PERIODS), (start, start)
        )[1]
    else:
        reached = jax.lax.fori_loop(0, _SPREADING_PERIODS, period, (start, start))[1]
    shares = functools.reduce(np.kron, [levels.sizes / levels.q**2] * sites)
    return (reached * shares[None]).sum(1).min() > 1 / (2 * levels.q**2)


def total_rate(rates: Array) -> Array:
    """A measure of the distance from the trivial circuit, linear in the rates."""
    return (rates[IX, XI] + rates[IX, XX] + rates[XI, IX] + rates[XI, XX]) / 2


def cannot_grow(rates: Array) -> Array:
    """Whether the gates only move operators, as mixtures of SWAP and the identity do."""
    return rates[IX, XX] + rates[XI, XX] <= 8 * np.finfo(rates.dtype).eps * total_rate(rates)


def is_dual_unitary(rates: Array) -> Array:
    """Whether an end that has advanced always advances again, so that v_B = 1 and D = 0."""
    return 1 + rates[XI, XI] <= 16 * np.finfo(rates.dtype).eps


def mostly_swaps(rates: Array) -> Array:
    """Whether a lone non-identity site more often crosses its gate than not."""
    return rates[XI, IX] > 0.5


def is_all_but_swap(rates: Array) -> Array:
    """Whether growth is so rare beside swapping that a solve would lose most of its digits.

    The condition number there is about the inverse square of the rate of growth.
    """
    return mostly_swaps(rates) & (rates[XI, XX] + rates[IX, XX] < 1e-5)


@eqx.filter_jit
def onset(gates: Ensemble, side: str) -> Array:
    """The direction in which the rates leave zero as the parameters leave the trivial point.

    v_B is homogeneous in the rates there but not linear, so its one-sided derivative needs this.
    """
    leaves, rest = eqx.partition(
        jax.lax.stop_gradient(eqx.filter(gates, eqx.is_array)), eqx.is_inexact_array
    )
    rest = eqx.combine(rest, eqx.filter(gates, eqx.is_array, inverse=True))
    outward = jax.tree.map(lambda x: jnp.where(x == 0, 1, x), leaves)
    _, slope = jax.jvp(lambda x: form_transition(eqx.combine(x, rest)), (leaves,), (outward,))
    return rates_of(abs(slope), side)


def weak_rates(q: Levels | int) -> np.ndarray:
    """The direction of the rates for gates generated by a weak random Hamiltonian."""
    levels = q if isinstance(q, Levels) else Levels.binary(q)
    back, binary = 1 / (levels.q**2 - 1), Levels.binary(levels.q)
    moves = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, back, back, 0]])
    read, write = (np.kron(x, x) for x in (levels.to(binary), binary.to(levels)))
    return rates_of(read @ moves @ write, "right")
