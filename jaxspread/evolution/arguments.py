"""The arguments of `evolve` and `plan`, converted and checked."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np

from ..arrays import is_staging
from ..checks import choice, integer, is_traced
from ..circuits.circuit import AllToAll, Circuit, as_circuit
from ..kernels.backend import Backend
from ..memory import default_device
from ..methods.exact.tensor import Weights
from ..methods.mps.errors import coarse_bond
from ..methods.mps.geometry import Geometry, operator_stretch
from ..methods.mps.routing import chain_levels, first_site
from ..methods.mps.state import MatrixProduct
from ..methods.pairings.sizes import SizeWeights
from ..observables.base import Normalized, Observables
from ..observables.operators import SizeDistribution, TotalWeight, name_observables
from ..observables.state_weights import StateWeights
from ..observables.states import XEB, Collision, Purity
from ..paulis.parsing import normalise, parse_terms
from ..precision import float_type, require_float64_if_sent
from ..starts.product_state import ProductState
from ..starts.terms import Operator, Product

Method = Literal["auto", "dense", "compact", "binary", "mps"]
METHODS = get_args(Method)
DEFAULT_BOND = 32

Earlier = Weights | MatrixProduct | StateWeights | SizeWeights
Start = Operator | ProductState | Product | Earlier


@dataclasses.dataclass(frozen=True)
class Job:
    """One run. ``bond`` is None unless it truncates, and ``stretch`` then sets the `Geometry`."""

    circuit: Circuit
    initial: Any
    steps: int
    method: str
    observables: Observables
    dtype: np.dtype
    backend: Backend
    device: Any
    bond: int | None = None
    stretch: float | None = None
    traced: bool = False

    @property
    def on_host(self) -> bool:
        """Whether the native kernel can be called without XLA."""
        return self.backend.build is not None and self.backend.mesh is None and not self.traced

    @property
    def moves_start(self) -> bool:
        """Whether the first weights lie on other devices than the run."""
        if not isinstance(start := self.initial, Weights):
            return False
        if start.backend.mesh is not None or is_traced(start):
            return start.backend.mesh != self.backend.mesh
        return self.backend.mesh is not None or _holders(start) != [self.device]


def _holders(weights: Earlier) -> Any:
    """The devices that hold earlier weights, if that is known."""
    if weights.backend.mesh is not None:
        return weights.backend.mesh.devices
    array = jax.tree.leaves(weights)[0]
    return list(array.devices()) if isinstance(array, jax.Array) and not is_traced(array) else None


def _devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    if isinstance(devices, int | np.integer):
        if integer("devices", devices, 1) > jax.device_count():
            raise ValueError(f"{devices} devices were asked for, but JAX has {jax.device_count()}")
        return jax.devices()[:devices]
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if (
        not listed
        or not all(hasattr(d, "platform") for d in listed)
        or len(set(listed)) < len(listed)
    ):
        raise ValueError("devices must be a count, or a list of distinct ones from jax.devices()")
    return listed


def _start(operator: Any, circuit: Circuit) -> Start:
    sites, q = circuit.sites, circuit.q
    if isinstance(operator, ProductState | Earlier):
        require_float64_if_sent(operator)
    if isinstance(operator, ProductState):
        return operator
    if not isinstance(operator, Earlier):
        strings, coefficients = parse_terms(operator, sites, q, circuit.site_names)
        weights, amplitudes = normalise(coefficients)
        return Operator(
            weights, strings, sites, q, None if circuit.is_pauli_symmetric else amplitudes
        )
    if isinstance(operator, SizeWeights) and not isinstance(circuit, AllToAll):
        raise ValueError(
            "these weights know only their sizes; go on with a circuit from all_to_all"
        )
    if (operator.sites, operator.q) != (sites, q):
        raise ValueError(
            f"the weights are for {operator.sites} sites with q = {operator.q}, "
            f"but the circuit has {sites} sites with q = {q}"
        )
    if operator.is_batch:
        raise ValueError("these weights are a batch; continue them under jax.vmap")
    return operator


def _method_and_bond(method: str, bond: Any, start: Start) -> tuple[str, int | None]:
    choice("method", method, METHODS)
    start = start.inner if isinstance(start, StateWeights) else start
    if isinstance(start, MatrixProduct):
        if method not in ("auto", "mps"):
            raise ValueError(
                f"these weights are truncated, so method={method!r} cannot make them exact; go on "
                "with method='mps', or expand a short chain by js.Weights.from_dense(w.to_dense())"
            )
        method, bond = "mps", max(2, start.bond) if bond is None else bond
    if method == "mps":
        return method, integer("bond", DEFAULT_BOND if bond is None else bond, 2)
    if bond is not None:
        raise ValueError(f"method={method!r} never truncates; a bond needs method='mps'")
    return "compact" if method == "auto" else method, None


def _default_observables(circuit: Circuit, start: Start) -> list[Any] | None:
    noisy = circuit.noise is not None
    if isinstance(start, ProductState | StateWeights):
        return [Purity(circuit.qubits[: len(circuit.qubits) // 2]), Collision(), *[XEB()] * noisy]
    if isinstance(circuit, AllToAll):
        return [SizeDistribution(), TotalWeight(), *[Normalized(SizeDistribution())] * noisy]
    return None


def read_job(
    circuit: Any,
    operator: Any,
    steps: Any,
    method: str,
    observe: Any,
    dtype: Any,
    kernel: str,
    devices: Any,
    bond: Any = None,
) -> Job:
    """Check a user's arguments, cheaply. Earlier weights pass on their precision and devices."""
    require_float64_if_sent(circuit := as_circuit(circuit))
    start = _start(operator, circuit)
    method, bond = _method_and_bond(method, bond, start)
    if isinstance(start, Earlier):
        dtype = start.dtype if dtype is None else dtype
        devices = _holders(start) if devices is None else devices
    devices = _devices(devices)
    backend = Backend.choose("xla" if bond and kernel == "auto" else kernel, devices)
    if bond and (backend.mesh is not None or backend.build is not None):
        raise ValueError("method='mps' runs in XLA on one device; give devices=1 and no kernel")
    local = (device for device in devices or () if device.process_index == jax.process_index())
    observe = _default_observables(circuit, start) if observe is None else observe
    observables = name_observables(observe, circuit)
    return Job(
        circuit,
        start,
        integer("steps", steps, 0),
        method,
        observables,
        float_type(dtype),
        backend,
        next(local, default_device()),
        bond,
        traced=is_traced((circuit, observables, start)) or is_staging(),
    )


def line_of(job: Job, start: Any) -> tuple[Geometry, tuple[int, int]]:
    """The chain for a job, and its two bonds. Neither is larger than the chain can fill."""
    assert job.bond is not None
    circuit, support = job.circuit, np.flatnonzero([x.count > 1 for x in start.levels])
    levels = chain_levels(circuit, start.levels)
    first = start.line.first if isinstance(start, MatrixProduct) else first_site(circuit, support)
    line = Geometry(
        levels[first:] + levels[:first], first, job.stretch or operator_stretch(circuit.q)
    )
    enough = math.isqrt(math.prod(sorted(line.counts.tolist())[-64:]))
    return line, (enough, enough) if job.bond >= enough else (job.bond, coarse_bond(job.bond))
