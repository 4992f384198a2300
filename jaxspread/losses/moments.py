"""`loss_moments`: the second moment of a loss is one run, and its derivatives one more."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ..arrays import is_staging
from ..checks import choice, integer, is_traced, warn
from ..circuits.imported import ImportedCircuit
from ..ensembles.empirical import Estimate
from ..evolution.evolve import evolve
from ..evolution.plan import plan
from ..memory import require_memory
from ..methods.archive import describe_start
from ..methods.mps.errors import LARGE, coarse_bond
from ..methods.sampling.strings import seed_of
from ..paulis.labels import label_pairs
from ..paulis.parsing import operator_text, parse_terms
from ..paulis.strings import Strings
from ..precision import default_float
from ..starts.product_state import ProductState
from ..starts.terms import Operator
from ..threads import one_blas_thread
from .chain import Chain, between_neighbours
from .closing import closed
from .paths import sampled
from .result import LossMoments
from .sequence import Gate, Tensor, Terms, entries_kept, in_sequence, summed
from .single_copy import mean_of, pairs_that_matter

DEFAULT_SAMPLES = 100_000

_METHODS = {"compact": "exact", "sample": "sampling", "sample_strings": "sampling"}
_SMALL = 2**27  # Up to so many entries in all, NumPy has finished before JAX has compiled.
_BONDS = 16, 24, 32, 48, 64, 96
_LONGEST_BOND = 3  # If gates span more sites than this, a chain is a poor fit.


@dataclasses.dataclass(frozen=True)
class _Solver:
    """Finds the last weight of the identity, and the share of each of ``count`` angles in it."""

    method: str
    bond: int | None
    samples: int
    seed: list[int]

    def __call__(self, circuit: ImportedCircuit, start: Operator, count: int) -> Estimate:
        if self.method == "sampling":
            return sampled(circuit, start, count, self.samples, self.seed)
        terms, gates = in_sequence(circuit, start)
        if self.method == "mps":
            return _truncated(terms, gates, count, self.bond)
        if entries_kept(terms, gates) <= _SMALL:
            with one_blas_thread():
                values = summed(Tensor.of(terms), gates, count)[0]
        else:
            values = _evolved(circuit, start, count)
        return Estimate(values, 0 * values)  # pyright: ignore[reportArgumentType]


def _truncated(terms: Terms, gates: list[Gate], count: int, bond: int | None) -> Estimate:
    """With no ``bond``, it grows until the error is small."""
    gates, levels = list(between_neighbours(terms, gates)), max(n for x in gates for n in x.after)
    bonds, found, error = _BONDS if bond is None else (coarse_bond(bond), bond), [], np.inf
    for bond in bonds:
        needed = (
            8 * levels * bond**2 * (len(terms.counts) + 3 * len(gates) * bool(count) + 8 * levels)
        )
        require_memory(
            needed, f"a chain with bond {bond}", "lower the bond, or use method='sampling'"
        )
        with one_blas_thread():
            values, spread = summed(Chain.of(terms, bond), gates, count)
        error = (
            max(abs(values - found[-1]).max(), spread) + 1e-14 * abs(values).max()
            if found
            else error
        )
        found.append(values)
        if error <= LARGE * abs(values).max():
            break
    else:
        warn(
            f"at bond {bond} the error of these moments may reach {error:.1g}; raise the bond, "
            "or use method='sampling'"
        )
    return Estimate(found[-1], np.full(1 + count, error))  # pyright: ignore[reportArgumentType]


def _evolved(circuit: ImportedCircuit, start: Operator, count: int) -> np.ndarray:
    """By the exact engine, where an angle's share is the derivative by its mark."""

    def weight(circuit: ImportedCircuit) -> Array:
        return evolve(circuit, start, observe=[]).weights.total()

    if not count:
        return np.array([weight(circuit)], float)
    marks = np.zeros(count, default_float())
    return np.append(*jax.value_and_grad(lambda x: weight(circuit.with_marks(x)))(marks)).astype(
        float
    )


def _method(name: str, bond: int | None, samples: int | None) -> str:
    """The method that the arguments name or imply."""
    name = choice("method", _METHODS.get(name, name), ("auto", "exact", "mps", "sampling"))
    for owner, argument, value in (("mps", "bond", bond), ("sampling", "samples", samples)):
        if value is not None and name not in ("auto", owner):
            raise ValueError(f"{argument} is for method={owner!r}, not {name!r}; leave it out")
        name = name if value is None else owner
    return name


def _best_method(circuit: ImportedCircuit, start: Operator, *, gradients: bool) -> str:
    small = entries_kept(*in_sequence(circuit, start)) <= _SMALL
    if small or plan(circuit, start, observe=[], gradient=gradients).fits:
        return "exact"
    spans = [min(j - i, circuit.sites - j + i) for i, j in circuit.edges]
    return "mps" if max(spans, default=1) <= _LONGEST_BOND else "sampling"


def _mean(circuit: ImportedCircuit, operator: Operator, solve: _Solver) -> tuple[float, float]:
    """Where the terms are too many, the mean is the operator's cross term with the identity."""
    if (mean := mean_of(circuit, operator)) is not None:
        return mean, 0.0
    index, offset = (
        {a: k for k, (a, b) in enumerate(label_pairs(2)) if b == 0},
        abs(operator.amplitudes).sum(),
    )
    strings = Strings([(), *(tuple((s, index[a]) for s, a in x) for x in operator.strings)])
    signs = np.array([(-1) ** len(x) for x in operator.strings])  # Those of `two_copy_basis`.
    weights = np.append(2 * offset, operator.amplitudes * signs).astype(default_float())
    value, error = solve(circuit, Operator(weights, strings, circuit.sites, 2), 0)
    return float(value[0] - 2 * offset), float(error[0])


def loss_moments(
    circuit: ImportedCircuit,
    observable: Any,
    state: Any = "0",
    *,
    gradients: bool = False,
    method: str = "auto",
    bond: int | None = None,
    samples: int | None = None,
    key: Array | int = 0,
) -> LossMoments:
    """The mean and the variance of the loss ``<state| U† O U |state>`` over a circuit's parameters.

    A variance that falls exponentially with the number of qubits is a barren plateau.

    Args:
        circuit: From `from_circuit`.
        observable: A Pauli string or a Hermitian sum of them, in any form that `evolve` takes. Its
            coefficients count as they are given.
        state: A `ProductState`, or what that takes.
        gradients: Also give the variance of the derivative by each parameter, whose mean is 0.
        method: "exact", "mps" or "sampling". "auto" is exact if that fits in memory; else it takes
            "mps" for a chain, and "sampling" for other circuits.
        bond: The bond of "mps". By default it grows, up to 96, until the error is below 0.1%.
            Giving it chooses that method.
        samples: The paths of "sampling", 100,000 by default. Giving it chooses that method.
        key: A JAX random key or a whole-number seed, for "sampling".

    >>> from qiskit.circuit.library import efficient_su2
    >>> ansatz = js.from_circuit(efficient_su2(4, reps=2, entanglement="linear"))
    >>> js.loss_moments(ansatz, "Z0", gradients=True)
    Loss over 24 parameters (exact)
      mean      0
      variance  0.1787109375
      largest variance of a derivative  0.1787109375, by θ[16]
    """
    if not isinstance(circuit, ImportedCircuit):
        raise ValueError(
            "loss_moments takes the result of js.from_circuit; for a lattice of random gates, "
            "evolve a js.ProductState and observe js.MeanSquare"
        )
    if is_traced((observable, state, key)) or is_staging():
        raise ValueError(
            "loss_moments cannot run under jit, grad or vmap; evolve with MeanSquare can"
        )
    chosen, seed = _method(method, bond, samples), seed_of(key)
    sizes = (
        None if bond is None else integer("bond", bond, 2),
        integer("samples", DEFAULT_SAMPLES if samples is None else samples, 2),
    )
    state = state if isinstance(state, ProductState) else ProductState(state)
    strings, coefficients = parse_terms(observable, circuit.sites, 2, circuit.operator_sites)
    if abs(coefficients.imag).max() > 1e-7 * abs(coefficients).max():
        raise ValueError("a loss needs a Hermitian observable; give real coefficients")
    terms = dict(zip(strings, coefficients.real.tolist(), strict=True))
    settings = {
        "circuit": circuit,
        "observable": dict(zip(operator_text(strings, 2), terms.values(), strict=True)),
    }
    settings |= {
        "state": describe_start(state)["state"],
        "gradients": bool(gradients),
        "bond": bond,
    }
    settings |= {"samples": samples, "key": seed, "dtype": default_float().name}

    constant, count = terms.pop((), 0.0), len(circuit.parameters) * bool(gradients)
    mean, mean_error, values, errors = 0.0, 0.0, np.zeros(1 + count), np.zeros(1 + count)
    if terms:
        unit, support = max(map(abs, terms.values())), {site for x in terms for site, _ in x}
        amplitudes = np.array(list(terms.values())) / unit
        operator = Operator(
            (amplitudes**2).astype(default_float()), Strings(terms), circuit.sites, 2, amplitudes
        )
        close = functools.partial(closed, circuit, state, support)
        plain = close(marked=False)
        marked, start = (
            close(marked=True) if count else plain,
            operator.with_cross_terms(pairs_that_matter(plain, operator)),
        )
        chosen = _best_method(marked, start, gradients=count > 0) if chosen == "auto" else chosen
        solve = _Solver(chosen, *sizes, seed)
        mean, mean_error = (unit * x for x in _mean(plain, operator, solve))
        values, errors = (unit**2 * np.asarray(x) for x in solve(marked, start, count))
    chosen = chosen.replace("auto", "exact")
    variances = np.maximum(values - mean**2 * (np.arange(1 + count) == 0), 0)
    return LossMoments(
        mean=constant + mean,
        mean_error=mean_error,
        variance=float(variances[0]),
        variance_error=float(errors[0] + (2 * abs(mean) + mean_error) * mean_error),
        gradient_variance=variances[1:] if gradients else None,
        gradient_variance_error=errors[1:] if gradients else None,
        method=chosen,
        settings=settings | {"method": chosen},
    )
