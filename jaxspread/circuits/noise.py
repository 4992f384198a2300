"""Single-site noise, applied to every site after each layer."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul, namespace
from ..checks import Problem, enforce, is_traced, on_host, parameter, shown, slack
from ..paulis.labels import commutation_phases, label_pairs
from ..paulis.levels import Levels
from ..precision import KeepsPrecision


class Noise(KeepsPrecision):
    """A channel that multiplies each Pauli operator by a number, and its weight by the square."""

    is_unital: ClassVar[bool] = True

    def fidelities(self, q: int) -> Array:
        """The factor on each label's operator: shape ``(1, q^2)``, or ``(sites, q^2)``."""
        raise ValueError(f"{type(self).__name__} needs a method fidelities for this run")

    def survival(self, q: int) -> Array:
        """The factor on each label's weight, of the same shape."""
        factor = self.fidelities(q)
        return factor.real**2 + factor.imag**2

    def on_cross_terms(self, q: int) -> Array:
        """The factor on each element of `two_copy_basis`."""
        first, second = np.array(label_pairs(q)).T
        factor = self._real_fidelities(q)
        return factor[:, first] * factor[:, second]

    def _real_fidelities(self, q: int) -> Array:
        factor = self.fidelities(q)
        if q > 2 and jnp.iscomplexobj(factor):
            raise ValueError(
                f"for q = {q} a {type(self).__name__} gives phases to cross terms and to the XEB, "
                "which this run cannot hold; use Depolarizing"
            )
        return factor.real

    @abc.abstractmethod
    def check_shape(self, sites: int, q: int) -> None:
        """Refuse a channel that was made for another circuit."""

    @abc.abstractmethod
    def problems(self) -> list[Problem]:
        """Conditions that make the parameters invalid."""

    def rows(self, q: int) -> int:
        """1 if all sites have the same channel, else their number."""
        return jax.eval_shape(lambda: self.survival(q)).shape[0]

    def on_sites(self, qubits: list[int], sites: int, q: int) -> "Noise":
        """A channel that has a row for each of ``qubits``, with a row for each site number."""
        if self.rows(q) != len(qubits):
            return self
        rows = np.minimum(np.searchsorted(qubits, np.arange(sites)), len(qubits) - 1)
        return jax.tree.map(lambda parameters: parameters[rows], self)

    def levels_after(self, levels: Levels) -> Levels:
        """Levels that hold a site exactly after the channel."""
        if levels.count == 1:
            return levels
        return levels | Levels.full(levels.q)

    def on_states(self) -> "Noise":
        """The channel as it acts on a state."""
        return self

    def on_one_copy(self) -> "Noise":
        """The channel on the first of the two copies alone."""
        return OnOneCopy(self)

    def __check_init__(self) -> None:
        if not is_traced(self):
            enforce(None, on_host(self).problems())


class Depolarizing(Noise):
    """With probability ``rate``, one of the q^2 - 1 non-identity Paulis strikes, each alike.

    This is ``cirq.depolarize(rate)`` and Stim's ``DEPOLARIZE1(rate)``. Qiskit Aer's
    ``depolarizing_error(r, 1)`` takes the other convention, ``(1 - r) rho + r / q``: for it, pass
    ``rate = r (1 - 1/q^2)``. A non-identity label's weight falls by
    ``(1 - rate q^2 / (q^2 - 1))^2``. ``rate`` is one number, or one per site.

    >>> js.Depolarizing(0.375).survival(2).tolist()
    [[1.0, 0.25, 0.25, 0.25]]
    """

    rate: Array

    def __init__(self, rate: Any) -> None:
        self.rate = parameter("rate", rate, None)

    def problems(self) -> list[Problem]:
        valid = ((self.rate >= 0) & (self.rate <= 1)).all()
        return [(~valid, f"the noise rate must be a probability, from 0 to 1{shown(self.rate)}")]

    def check_shape(self, sites: int, q: int) -> None:
        if self.rate.shape not in ((), (sites,)):
            raise ValueError(
                f"give one noise rate, or one for each of {sites} sites; got shape "
                f"{self.rate.shape}"
            )

    def rows(self, q: int) -> int:
        return self.rate.size

    def fidelities(self, q: int) -> Array:
        factor = 1 - self.rate.reshape(-1, 1) * q**2 / (q**2 - 1)
        return namespace(factor).where(np.arange(q * q)[None] == 0, 1, factor)

    def levels_after(self, levels: Levels) -> Levels:
        return levels


class PauliChannel(Noise):
    """Each non-identity Pauli strikes with its own probability: (p_X, p_Y, p_Z) for qubits.

    ``probabilities`` has shape ``(q^2 - 1,)`` or ``(sites, q^2 - 1)``, in the order of the labels.

    >>> js.PauliChannel([0, 0, 0.25]).survival(2).tolist()  # Dephasing spares Z.
    [[1.0, 0.25, 0.25, 1.0]]
    """

    probabilities: Array

    def __init__(self, probabilities: Any) -> None:
        self.probabilities = parameter("probabilities", probabilities, None)
        if self.probabilities.ndim not in (1, 2):
            raise ValueError("a PauliChannel needs a list of probabilities: [p_X, p_Y, p_Z]")

    def problems(self) -> list[Problem]:
        p = self.probabilities
        valid = (p >= 0).all() & (p.sum(-1) <= 1 + slack(p)).all()
        return [(~valid, f"error probabilities must be >= 0 and sum to at most 1{shown(p)}")]

    def check_shape(self, sites: int, q: int) -> None:
        if self.probabilities.shape not in ((q * q - 1,), (sites, q * q - 1)):
            raise ValueError(
                f"for q = {q} a PauliChannel needs shape ({q * q - 1},) or ({sites}, {q * q - 1}), "
                f"got {self.probabilities.shape}"
            )

    def rows(self, q: int) -> int:
        return self.probabilities.size // (q * q - 1)

    def fidelities(self, q: int) -> Array:
        loss = 1 - commutation_phases(q)[1:]
        return 1 - matmul(self.probabilities.reshape(-1, len(loss)), loss)


class OnOneCopy(Noise):
    """A channel that strikes only the first of the two copies, as the XEB needs."""

    noise: Noise

    def survival(self, q: int) -> Array:
        return self.noise._real_fidelities(q)

    def on_cross_terms(self, q: int) -> Array:
        if q > 2:
            raise ValueError("the XEB of noisy gates with no Pauli symmetry is for qubits only")
        return self.survival(q)[:, np.array(label_pairs(q))[:, 0]]

    def check_shape(self, sites: int, q: int) -> None:
        self.noise.check_shape(sites, q)

    def problems(self) -> list[Problem]:
        return []

    def rows(self, q: int) -> int:
        return self.noise.rows(q)

    def levels_after(self, levels: Levels) -> Levels:
        after = self.noise.levels_after(levels)
        return Levels.two_copy(after.q) if after.has_cross and after != levels else after
