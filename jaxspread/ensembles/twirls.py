"""A fixed gate between random single-site gates."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem
from ..paulis.labels import pauli_matrices
from .base import Ensemble, require_matrix
from .binary import Forgetful
from .copies import moment_of, string_matrices
from .invariant import haar_unitaries
from .mixture import probabilities
from .unitaries import draw, polished, stack_problems, unitary_stack

_einsum = functools.partial(jnp.einsum, precision="highest")


class Stack(Ensemble):
    """An ensemble made from one unitary, or from several with probabilities ``weights``."""

    unitaries: Array
    weights: Array
    q: int = eqx.field(static=True)

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        self.unitaries, self.q = unitary_stack(unitaries)
        self.weights = probabilities(weights, len(self.unitaries))

    def problems(self) -> list[Problem]:
        return stack_problems(self.unitaries, self.weights)

    def _mean(self, quantity: Callable[[Array], Array], batch: int) -> Array:
        """The weighted mean over the stack, ``batch`` gates at a time."""
        count = len(self.weights)
        batch = min(batch, count)
        spare = -count % batch
        gates = jnp.pad(polished(self.unitaries), ((0, spare), (0, 0), (0, 0)))
        weights = jnp.pad(self.weights / self.weights.sum(), (0, spare))

        def part(gates: Array, weights: Array) -> Array:
            return jnp.tensordot(weights, jax.vmap(quantity)(gates), 1, precision="highest")

        if batch == count:
            return part(gates, weights)
        parts = (gates.reshape(-1, batch, *gates.shape[1:]), weights.reshape(-1, batch))
        start = jnp.zeros_like(jax.eval_shape(quantity, gates[0]))
        return jax.lax.scan(lambda total, x: (total + part(*x), None), start, parts)[0]

    def _moment(self) -> Array:
        return moment_of(polished(self.unitaries), self.weights / self.weights.sum())

    def _dress(self, key: Array, n: int, local: Callable[[Array], Array]) -> Array:
        chooser, *keys = jax.random.split(key, 5)
        before, after = (jax.vmap(jnp.kron)(local(a), local(b)) for a, b in (keys[:2], keys[2:]))
        core = draw(chooser, self.unitaries, self.weights, n)
        return jnp.einsum("nij,njk,nkl->nil", after, core, before, precision="highest")


class LocalTwirl(Stack, Forgetful):
    """A gate between independent Haar-random single-site gates. Its weights are binary.

    >>> round(float(js.butterfly_velocity(js.LocalTwirl(js.gates.ISWAP))), 9)
    1.0
    """

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        super().__init__(unitaries, weights)

    def binary_transition(self) -> Array:
        q, others = self.q, self.q**2 - 1
        labels, same = pauli_matrices(q)[1:], np.eye(q)

        def shares(gate: Array) -> Array:
            """What a label of the left site leaves there, on the right one, and on both.

            Each is a sum of squares, so a weak gate's keep their digits even in float32.
            """
            legs = gate.reshape(q, q, q, q)
            moved = _einsum("xyij,axz,zykl->aijkl", legs.conj(), labels, legs)
            left, right = jnp.einsum("aijkj->aik", moved) / q, jnp.einsum("aijil->ajl", moved) / q
            left, right = left[:, :, None, :, None], right[:, None, :, None, :]
            parts = left * same[None, None, :, None, :], right * same[None, :, None, :, None]
            parts = jnp.stack([*parts, moved - parts[0] - parts[1]])
            return (parts.real**2 + parts.imag**2).sum((1, 2, 3, 4, 5)) / (q * q * others)

        rates = _clipped(self._mean(shares, max(1, 2**18 // q**6)))
        stay, hop, grow = rates / rates.sum()
        shrink = grow / others
        rows = [[1, 0, 0, 0], [0, stay, hop, grow], [0, hop, stay, grow]]
        return jnp.array([*rows, [0, shrink, shrink, 1 - 2 * shrink]])

    def _sample(self, key: Array, n: int) -> Array:
        return self._dress(key, n, lambda k: haar_unitaries(k, n, self.q))


def _clipped(rate: Array) -> Array:
    """Zero for a rate that is rounding error, so that product and dual-unitary gates are exact."""
    noise = rate < (16 * jnp.finfo(rate.dtype).eps) ** 2
    return rate - jax.lax.stop_gradient(jnp.where(noise, rate, 0))


class PauliTwirl(Stack):
    """A gate between independent random Pauli operators. Its weights are not binary.

    ``W[a, p] = |tr(U† P_a U P_p†)|^2 / q^4``.

    >>> int(js.PauliTwirl(js.gates.CNOT).transition()[4].argmax())  # XI becomes XX.
    5
    """

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        super().__init__(unitaries, weights)

    @property
    def is_twirled(self) -> bool:
        return True

    def transition(self) -> Array:
        require_matrix(self.q**4)
        size, pairs = self.q**2, string_matrices(self.q, 2)[1:]

        def weights(gate: Array) -> Array:
            moved = jnp.einsum("ji,ajk,kl->ail", gate.conj(), pairs, gate, precision="highest")
            overlap = jnp.einsum("ail,pil->ap", moved, pairs.conj(), precision="highest") / size
            return overlap.real**2 + overlap.imag**2

        block = self._mean(weights, max(1, 2**20 // size**4))
        return jnp.pad(block, ((1, 0), (1, 0))).at[0, 0].set(1)

    def _sample(self, key: Array, n: int) -> Array:
        paulis = jnp.asarray(pauli_matrices(self.q))
        return self._dress(key, n, lambda k: paulis[jax.random.randint(k, (n,), 0, self.q**2)])
