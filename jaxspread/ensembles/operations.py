"""One gate or channel of a given circuit, as NumPy's matrices on two copies of its qubits.

A *transfer matrix* R has ``U† P_a U = sum_p R[a, p] P_p``, with the first qubit as the slower
index. On two copies, the rows and columns run over `two_copy_basis` on each qubit. Its first four
elements are the weights.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Values
from ..paulis.labels import label_pairs
from ..paulis.levels import Levels, Row
from .copies import string_matrices

ROUNDING = 1e-14
"""Entries below this are taken for exact zeros, so that Clifford gates are known as such."""

_MOST_POINTS = 20_000
_STRINGS = {2: string_matrices(2, 1), 4: string_matrices(2, 2)}


def transfer_matrix(kraus: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """That of a channel with these Kraus operators. A gate is its own only one."""
    operators = np.asarray(kraus, complex)
    strings = _STRINGS[size := operators.shape[-1]]
    moved = (operators.conj().mT[:, None] @ strings @ operators[:, None]).sum(0)
    matrix = (moved.reshape(size**2, -1) @ strings.conj().reshape(size**2, -1).T).real / size
    if not abs(matrix[0] - np.eye(size**2)[0]).max() < 1e-6:
        raise ValueError("it is neither unitary nor a channel that keeps the trace")
    matrix[0] = np.eye(size**2)[0]
    return np.where(abs(matrix) > ROUNDING, matrix, 0)


@functools.cache
def _copies(legs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element of the basis on so many qubits: the label in each copy, and its sign."""
    first, second = np.array(label_pairs(2)).T
    signs = np.where(first > second, -1.0, 1.0)
    if legs == 1:
        return first, second, signs
    first, second = (np.add.outer(4 * x, x).ravel() for x in (first, second))
    return first, second, np.kron(signs, signs)


def on_two_copies(first: Values, second: Values) -> Values:
    """The matrices of transfer matrices (stack, a, p) on the first copy and on the second."""
    a, b, signs = _copies(first.shape[-1].bit_length() // 2)
    signs = np.outer(signs, signs).astype(first.dtype)[None]
    return first[:, a[:, None], a[None]] * second[:, b[:, None], b[None]] * signs


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """The mean of ``R x R`` over its free angles is the sum of ``F x F`` over its ``factors``.

    ``slopes`` has such factors for the derivative of R by each free angle. A ``twirled`` operation
    stands between independent random Paulis. A channel ``on_one_copy`` leaves the second alone.
    """

    name: str
    factors: np.ndarray
    slopes: Sequence[np.ndarray] = ()
    is_channel: bool = False
    twirled: bool = False
    on_one_copy: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            factors=np.asarray(self.factors), slopes=tuple(map(np.asarray, self.slopes))
        )

    @property
    def legs(self) -> int:
        """The number of its qubits."""
        return self.factors.shape[-1].bit_length() // 2

    def _second(self, factors: np.ndarray) -> np.ndarray:
        return np.eye(factors.shape[-1])[None] if self.on_one_copy else factors

    @functools.cached_property
    def on_weights(self) -> np.ndarray:
        """The transition, followed by the like for each slope."""
        return np.array([(x * self._second(x)).sum(0) for x in (self.factors, *self.slopes)])

    def on_cross_terms(self) -> np.ndarray:
        """The matrix on two copies, followed by the like for each slope."""
        found = np.array(
            [on_two_copies(x, self._second(x)).sum(0) for x in (self.factors, *self.slopes)]
        )
        weights = np.equal(*_copies(self.legs)[:2])
        return found * np.outer(weights, weights) if self.twirled else found

    @functools.cached_property
    def makes_cross_terms(self) -> bool:
        """Whether it does so out of weights."""
        if self.twirled:
            return False
        products = (
            np.einsum("kap,kar->apr", x, self._second(x)) for x in (self.factors, *self.slopes)
        )
        return any((abs(x) * (1 - np.eye(len(x))) > ROUNDING).any() for x in products)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The mean transfer matrix."""
        mean = np.tensordot(self.factors[:, 0, 0], self.factors, 1)
        kept = np.diag(np.arange(len(mean)) == 0) if self.twirled else abs(mean) > ROUNDING
        return mean * kept

    @functools.cached_property
    def ratios(self) -> np.ndarray:
        """1 where a cross term whose strings have the product a can feed one with the product p."""
        a, b, _ = _copies(self.legs)
        products = np.eye(4**self.legs)[a ^ b]
        return np.sign(products.T @ (abs(self.on_cross_terms()) > ROUNDING).any(0) @ products)

    @functools.cached_property
    def transposed(self) -> "Operation":
        """The operation as it acts on a state."""
        return dataclasses.replace(
            self, factors=self.factors.mT, slopes=[x.mT for x in self.slopes]
        )

    @functools.cached_property
    def beside_ideal(self) -> "Operation":
        """The operation where the second copy has no noise."""
        return dataclasses.replace(self, on_one_copy=True) if self.is_channel else self

    def __repr__(self) -> str:
        return self.name


def _harmonics(
    function: Callable[[float], np.ndarray], scales: Sequence[float]
) -> tuple[float, int]:
    """A period of a matrix function of an angle, and an odd number of points that fix it."""
    probe, expected = 0.377, function(0.377)
    for period in (
        unit / abs(scale) for scale in scales for unit in np.outer([np.pi, 1], [2, 4, 8]).flat
    ):
        if not np.allclose(function(probe + period), expected, 0, 1e-10):
            continue
        for count in (3, 5, 9, 17, 33):
            spectrum = np.fft.fft([function(x) for x in np.arange(count) * period / count], axis=0)
            phases = np.exp(2j * np.pi * np.fft.fftfreq(count) * count * probe / period) / count
            if np.allclose(np.tensordot(phases, spectrum, 1), expected, 0, 1e-10):
                return period, count
    raise ValueError(
        "it is not periodic in its parameter, so a uniform angle means nothing; write it as "
        "rotations that each have a parameter of their own"
    )


def _compressed(samples: np.ndarray) -> np.ndarray:
    """The fewest factors with the same mean of ``F x F`` as the samples."""
    rows = samples.reshape(-1, samples.shape[-1] ** 2)
    _, sizes, directions = np.linalg.svd(rows / len(rows) ** 0.5, full_matrices=False)
    kept = max(1, int((sizes > 1e-12 * sizes[0]).sum()))
    return (sizes[:kept, None] * directions[:kept]).reshape(kept, *samples.shape[-2:])


def with_free_angles(
    name: str, unitary: Callable[[Sequence[float]], np.ndarray], scales: Sequence[Sequence[float]]
) -> Operation:
    """A gate whose angles are each uniform over their period.

    ``scales`` lists, for each angle, the factors with which the gate takes it. The transfer matrix
    is a short Fourier series, so a few evenly spaced angles give its means exactly.
    """
    generic = 0.61 + 0.29 * np.arange(len(scales))

    def along(axis: int, angle: float) -> np.ndarray:
        return transfer_matrix(
            [unitary(np.where(np.arange(len(scales)) == axis, angle, generic).tolist())]
        )

    grids = [_harmonics(functools.partial(along, k), x) for k, x in enumerate(scales)]
    counts = [count for _, count in grids]
    if math.prod(counts) > _MOST_POINTS:
        raise ValueError(f"it has {len(scales)} parameters; decompose it into rotations")
    points = itertools.product(*((np.arange(n) * period / n).tolist() for period, n in grids))
    samples = np.array([transfer_matrix([unitary(point)]) for point in points])
    samples, slopes = samples.reshape(*counts, *samples.shape[1:]), []
    for axis, (period, count) in enumerate(grids):
        spectrum = np.fft.fft(np.moveaxis(samples, axis, -1))
        slope = np.fft.ifft(spectrum * 2j * np.pi * np.fft.fftfreq(count, period / count)).real
        slopes.append(_compressed(np.moveaxis(slope, -1, axis)))
    return Operation(name, _compressed(samples), slopes)


def level_table(site: Levels, size: int, *, averages: bool) -> np.ndarray:
    """(level, element): each level spread over ``size`` elements of the basis, or their sum."""
    table = site.averages() if averages else site.members().T
    return np.pad(table, ((0, 0), (0, 16 - table.shape[1])))[:, :size]


def fewest_levels(images: np.ndarray) -> Row:
    """For each axis but the first, levels that hold every one of these two-copy tensors."""
    found = []
    for axis in range(1, images.ndim):
        slices = np.round(np.moveaxis(images, axis, 0), 13) + 0.0
        keys = [(k >= 4, x.tobytes()) if x.any() else None for k, x in enumerate(slices)]
        found.append(Levels.of(2, ["I", *keys[1:]]))
    return tuple(found)
