"""Product states."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import namespace
from ..checks import Problem, enforce, is_traced, not_finite, on_host, parameter
from ..paulis.labels import pauli_matrices, two_copy_basis
from ..paulis.levels import Levels
from ..precision import KeepsPrecision, default_float
from .terms import Product

_RANDOM = "?"
_TYPED = 1e-3  # Entries that were typed to four digits miss a norm of 1 by less than this.
_QUBIT_AXES = {"-": (1, -1), "r": (1, 1j), "l": (1, -1j)}


class ProductState(KeepsPrecision):
    """A state with no entanglement, from which `evolve` can start. Layer 1 acts on it first.

    ``sites`` is text, or a vector or density matrix. Give one for all sites, or one for each. The
    letters are 0 and 1 (any digit below q), + and -, r and l for the Y axis, and ? for a
    Haar-random pure state, over which the results are averaged too.

    >>> run = js.evolve(js.brickwork(js.Haar(), 8, "open"), js.ProductState("0"), 4)
    >>> round(float(run["purity"][-1]), 9)  # Of the first four sites: 0.8^3.
    0.512
    """

    letters: str = eqx.field(static=True)
    matrices: Any

    def __init__(self, sites: Any) -> None:
        if isinstance(sites, str):
            self.letters = _RANDOM if sites == "random" else "".join(sites.lower().split())
            if not self.letters or set(self.letters) - set("0123456789+-rl?"):
                raise ValueError(
                    f"cannot read the state {sites!r:.60}; give one of 0 1 + - r l ? for all "
                    "sites, or one for each"
                )
            self.matrices = None
        else:
            self.letters, self.matrices = "", _density_matrices(sites)

    @staticmethod
    def random() -> "ProductState":
        """An independent Haar-random pure state on every site."""
        return ProductState(_RANDOM)

    def __repr__(self) -> str:
        given = f"{self.letters!r:.60}" if self.letters else f"<{len(self.matrices)} matrices>"
        return f"ProductState({given})"

    @property
    def time(self) -> int:
        """No layer has acted yet."""
        return 0

    def to_product(
        self, sites: int, q: int, cross: Sequence[bool], absent: Sequence[int] = ()
    ) -> Product:
        """The weights, with cross terms on the sites where ``cross`` asks for them.

        The ``absent`` numbers hold the identity alone.
        """
        count = len(self.letters or self.matrices)
        qubits = np.delete(np.arange(sites), np.array(absent, int))
        if count not in (1, sites, len(qubits)):
            raise ValueError(f"the state has {count} sites, but the circuit has {len(qubits)}")
        kinds, order = np.unique(list(self.letters), return_inverse=True)
        if self.letters:
            matrices = np.array([_named(letter, q) for letter in kinds.tolist()])
        else:
            matrices, order = on_host(self.matrices), np.arange(count)
        if matrices.shape[1] != q:
            raise ValueError(f"the state has q = {matrices.shape[1]}, but the gates have q = {q}")
        xp = namespace(matrices)
        means = (matrices[:, None] * pauli_matrices(q).conj()[None]).sum((2, 3))
        tables = means.real**2 + means.imag**2
        if any(cross):
            pairs = means[:, None, :, None] * means.conj()[:, None, None, :]
            tables = (pairs * two_copy_basis(q).conj()[None]).sum((2, 3)).real
        tables = xp.concatenate([xp.ones_like(tables[:, :1]), tables[:, 1:]], 1)
        if _RANDOM in self.letters:
            tables[kinds == _RANDOM, 1 : q * q] = 1 / (q + 1)
        tables = xp.concatenate([tables, np.eye(1, tables.shape[1])])
        rows = np.full(sites, len(tables) - 1)
        rows[qubits] = order[qubits] if count == sites else order
        order = rows.tolist()
        found = {
            (k, wide): _levels(tables[k, : q ** (4 if wide else 2)], q)
            for k, wide in set(zip(order, cross, strict=True))
        }
        levels = tuple(found[pair] for pair in zip(order, cross, strict=True))
        return Product(tables[np.array(order)].astype(default_float()), levels)


def _levels(table: Any, q: int) -> Levels:
    """Known weights share a level where they are equal, and need none where they vanish."""
    if is_traced(table):
        return Levels.of(q, range(len(table)))
    digits = 14 if default_float() == np.float64 else 6
    keys = [(k >= q * q, x) if x else None for k, x in enumerate(np.round(table, digits).tolist())]
    return Levels.of(q, ["I", *keys[1:]])


def _named(letter: str, q: int) -> np.ndarray:
    if letter == _RANDOM:
        return np.eye(q) / q
    if letter.isdigit() and int(letter) < q:
        vector = np.eye(q)[int(letter)]
    elif letter == "+" or (q == 2 and letter in _QUBIT_AXES):
        vector = np.array(_QUBIT_AXES.get(letter, [1] * q)) / q**0.5
    else:
        letters = "0 1 + - r l ?" if q == 2 else f"the digits below {q}, + and ?"
        raise ValueError(f"there is no state {letter!r} for q = {q}; the letters are {letters}")
    return np.outer(vector, vector.conj())


def _problems(matrices: Any) -> list[Problem]:
    xp, safe = namespace(matrices), namespace(matrices).nan_to_num(matrices)
    return [
        (not_finite(matrices), "the state must be finite, not NaN or infinite"),
        (
            (abs(xp.trace(safe, axis1=1, axis2=2) - 1) > _TYPED).any(),
            "each site's vector needs the norm 1, and each density matrix the trace 1; rescale it",
        ),
        (
            (abs(safe - safe.conj().mT) > _TYPED).any()
            | (xp.linalg.eigvalsh(safe) < -_TYPED).any(),
            "a density matrix must be Hermitian, with no negative eigenvalue",
        ),
    ]


def _density_matrices(given: Any) -> Any:
    """(sites or 1, q, q). A q x q array is one density matrix if it can be, and else q vectors."""

    def read(item: Any) -> Any:
        array = on_host(parameter("the state", item, None, complex_ok=True)) + 0j
        return array[..., 0] if array.ndim > 1 and array.shape[-1] == 1 else array  # Columns.

    def pure(vector: Any) -> Any:
        return vector[..., :, None] * vector.conj()[..., None, :]

    if isinstance(given, list | tuple) and len({np.shape(item) for item in given}) > 1:
        parts = [pure(x) if x.ndim == 1 else x for x in map(read, given)]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("every site of a state needs a vector or a matrix of the same q")
        array = namespace(parts).stack(parts)
    else:
        array = read(given)
    if array.ndim == 2 and array.shape[0] == array.shape[1] > 0 and not is_traced(array):
        array = array if any(wrong for wrong, _ in _problems(array[None])) else array[None]
    array = pure(array.reshape(-1, array.shape[-1])) if array.ndim < 3 and array.size > 1 else array
    if array.ndim != 3 or not array.size or array.shape[1] != array.shape[2] or array.shape[1] < 2:
        raise ValueError(
            "a product state is text, or vectors of length q, or q x q density matrices; got shape "
            f"{array.shape}"
        )
    array = enforce(array, _problems(array))
    array = (array + array.conj().mT) / 2
    traces = namespace(array).trace(array, axis1=1, axis2=2).real
    return (jnp if is_traced(array) else np).asarray(array / traces[:, None, None])
