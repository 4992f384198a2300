"""The slowest decay of the weights on a finite circuit."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads each of its parts at the first use.
from jax import Array

from ..arrays import matmul
from ..checks import enforce, integer, plain_errors
from ..circuits.circuit import AllToAll, Circuit, as_circuit
from ..circuits.lattices import brickwork
from ..circuits.reach import lasting_levels
from ..devices import prefers_host
from ..ensembles.base import Ensemble, as_ensemble
from ..evolution.evolve import evolve
from ..front.relaxation import log_contraction
from ..memory import memory_limit, require_memory
from ..methods.exact.layout import Layout, entry_count
from ..methods.exact.tensor import Weights
from ..methods.pairings.sizes import SizeWeights
from ..observables.scale import Scaled
from ..paulis.levels import Levels, Row
from ..precision import default_float
from .arnoldi import Mode, slowest_mode

_FEWEST_VECTORS, _MOST_VECTORS = 8, 48
_WORKING_STATES = 14
_MOST_PAIRED = 60  # Sites under random pairings. With more, the scales of the sizes overflow.


class _Space(NamedTuple):
    """Weights in some levels, without the part that ``form`` holds, if one is given.

    Each entry is divided by the root of its number of strings. No circuit then grows a vector.
    """

    levels: Row
    form: Levels | None
    vectors: int

    def period(self, circuit: Circuit, vector: Array) -> Array:
        """A vector after one period of the circuit."""
        if isinstance(circuit, AllToAll):
            sizes, others = np.arange(len(vector)), circuit.q**2 - 1.0
            roots = np.sqrt(scipy.special.comb(circuit.sites, sizes) * others**sizes).astype(
                vector.dtype
            )
            start = SizeWeights(
                values=vector * roots, exponent=0 * vector[0], dimension=circuit.q, time=0
            )
            end = evolve(circuit, start, 1, observe=[]).weights
            return Scaled(end.values, end.exponent).plain() / roots
        layout = Layout.balanced(self.levels)
        rows, columns = (x.astype(vector.dtype) ** -0.5 for x in layout.shares())
        start = Weights(
            self._outside_form(vector).reshape(layout.shape) * rows[:, None] * columns[None], layout
        )
        end = evolve(circuit, start, circuit.period, observe=[]).weights
        end = end if end.levels == self.levels else end.with_levels(self.levels)
        values = Scaled(end.values.reshape(layout.shape), end.exponent).plain()
        return self._outside_form((values / rows[:, None] / columns[None]).ravel())

    def _outside_form(self, vector: Array) -> Array:
        if self.form is None:
            return vector
        inside, before = vector, 1
        for site in self.levels:
            if site != self.form:
                roots = np.sqrt(site.sizes)
                matrix = site.to(self.form) @ self.form.to(site) * np.outer(roots, 1 / roots)
                inside = inside.reshape(before, site.count, -1)
                inside = matmul(matrix.T.astype(vector.dtype)[None], inside)
            before *= site.count
        return vector - inside.ravel()

    def mode(self, circuit: Circuit) -> Mode:
        """The slowest mode, from a fixed random vector."""
        size = circuit.sites + 1 if isinstance(circuit, AllToAll) else entry_count(self.levels)
        start = jax.random.uniform(jax.random.key(0), (size,), default_float(), -1, 1)
        return slowest_mode(functools.partial(self.period, circuit), start, self.vectors)


def _checked_size(*modes: Mode) -> Array:
    message = (
        "the search for the slowest mode did not converge: many modes decay at nearly one rate, as "
        "under gates near SWAP or Clifford gates; follow the decay with evolve"
    )
    return jnp.minimum(enforce(modes[0].size, [(mode.failed, message) for mode in modes]), 1)


@eqx.filter_custom_jvp
def _eigenvalue(circuit: Circuit, *, space: _Space) -> Array:
    return _checked_size(space.mode(circuit))


@_eigenvalue.def_jvp
def _(values: Any, tangents: Any, *, space: _Space) -> tuple[Array, Array]:
    """An eigenvalue changes by ``<left| dM |right> / <left|right>``."""
    (circuit,), right = values, space.mode(values[0])

    def back(vector: Array) -> Array:
        return jax.vjp(functools.partial(space.period, circuit), 0 * vector)[1](vector)[0]

    left = slowest_mode(back, right.vector.sum(0), space.vectors)
    (real, imaginary), rows = right.vector, left.vector[0] + 1j * left.vector[1]
    overlaps = [(x * (real + 1j * imaginary)).sum() for x in (rows, rows.conj())]
    rows = jnp.where(abs(overlaps[0]) > abs(overlaps[1]), rows, rows.conj())

    def projected(circuit: Circuit) -> Array:
        after = jax.lax.map(functools.partial(space.period, circuit), right.vector)
        return (rows * (after[0] + 1j * after[1])).sum()

    value, change = eqx.filter_jvp(projected, values, tangents)
    size = _checked_size(right, left)
    return size, size * (change / jnp.where(size > 0, value, 1)).real


@eqx.filter_jit
def _slowest(circuit: Circuit, space: _Space) -> Array:
    return _eigenvalue(circuit, space=space)


def _slowest_factor(circuit: Circuit, start: Row, form: Levels | None = None) -> Array:
    """The size of the leading eigenvalue below 1, in the levels that follow from ``start``."""
    levels = lasting_levels(circuit, start)
    levels = tuple(
        Levels.identity(circuit.q) if k in circuit.absent else x for k, x in enumerate(levels)
    )
    entries = circuit.sites + 1 if isinstance(circuit, AllToAll) else entry_count(levels)
    each = entries * default_float().itemsize
    what = f"the search for the slowest mode of {len(circuit.qubits)} sites"
    require_memory((_FEWEST_VECTORS + _WORKING_STATES) * each, what, "use fewer sites")
    vectors = min(memory_limit() // (3 * each) - _WORKING_STATES, max(24, 2**28 // each))
    space = _Space(levels, form, int(np.clip(vectors, _FEWEST_VECTORS, _MOST_VECTORS)))
    with plain_errors():
        return jax.block_until_ready(_slowest(circuit, space))


def spectral_gap(circuit: Circuit) -> Array:
    """1 minus the size of the largest eigenvalue other than 1, for one period of the circuit.

    The weights near their limit by the factor ``1 - gap`` in each period. The process is that on
    the levels that the gates give binary weights. Its gap is that of the whole second moment if the
    gates even out both their sites at once. Whatever the circuit conserves is left out, and a
    circuit that conserves everything has the gap 0. It has a first derivative.

    >>> round(1 - float(js.spectral_gap(js.brickwork(js.Poisson(0.6), 10, "open"))), 8)
    0.70320125
    """
    circuit = as_circuit(circuit).checked()
    if isinstance(circuit, AllToAll) and circuit.sites > _MOST_PAIRED:
        raise ValueError(
            f"the gap of random pairings is for up to {_MOST_PAIRED} sites; follow the "
            "sizes with evolve"
        )
    return 1 - _slowest_factor(circuit, (Levels.binary(circuit.q),) * circuit.sites)


@prefers_host
def decay_time(gates: Ensemble, sites: int = 16) -> Array:
    """The time, in layers, in which an operator's weights near their form by a factor of e.

    This is the true rate on a ring of ``sites``, where `relaxation_time` is a bound: the leading
    eigenvalue among weights that depart from the form on the site where the operator began.

    >>> round(float(np.exp(-1 / js.decay_time(js.Poisson(0.6), sites=12))), 7)
    0.1654481
    """
    bound = log_contraction(as_ensemble(gates).checked())  # It refuses gates that have no form.
    ring, form = brickwork(gates, integer("sites", sites, 4)), gates.form
    if gates.is_twirled:
        return jnp.zeros_like(bound)
    start = Levels.of(gates.q, ["I", "X", *["other"] * (gates.q**2 - 2)]) | form
    factor = _slowest_factor(ring, (start, *[form] * (sites - 1)), form)
    never, instant = (factor >= 1) | (bound >= 0), factor == 0
    time = -ring.period / jnp.log(jnp.where(never | instant, 0.5, factor))
    return jnp.where(never, math.inf, jnp.where(instant, 0, time))
