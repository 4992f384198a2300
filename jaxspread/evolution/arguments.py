"""The arguments of `evolve` and `plan`, converted and checked."""

from typing import Any

import jax

from ..checks import integer
from ..circuits.circuit import Circuit, as_circuit
from ..devices import Device, default_device, holders, read_devices, spare_host
from ..methods.archive import Earlier, Start
from ..methods.choice import method_class, method_name
from ..methods.problem import Problem
from ..observables.base import Observable
from ..observables.operators import name_observables
from ..observables.state_weights import StateWeights
from ..observables.states import XEB, Collision, Purity
from ..paulis.parsing import normalise, parse_terms
from ..precision import float_type, require_float64_if_sent
from ..starts.product_state import ProductState
from ..starts.terms import Operator
from ..tracing import tracing_of


def _read_start(operator: Any, circuit: Circuit) -> Start:
    sites, q = circuit.sites, circuit.q
    if isinstance(operator, Operator):
        return operator
    if not isinstance(operator, ProductState | Earlier):
        strings, coefficients = parse_terms(operator, sites, q, circuit.operator_sites)
        weights, amplitudes = normalise(coefficients)
        crossed = None if circuit.is_pauli_symmetric else amplitudes
        return Operator(weights, strings, sites, q, crossed)
    require_float64_if_sent(operator)
    if isinstance(operator, ProductState):
        return operator
    if (operator.sites, operator.q) != (sites, q):
        raise ValueError(
            f"the weights are for {operator.sites} sites with q = {operator.q}, "
            f"but the circuit has {sites} sites with q = {q}"
        )
    if operator.is_batch:
        raise ValueError("these weights are a batch; continue them under jax.vmap")
    return operator


def _earlier_devices(weights: Earlier) -> list[Device] | None:
    """Those that hold earlier weights, unless the weights were only small enough for the host."""
    if weights.backend.mesh is not None:
        return list(weights.backend.mesh.devices)
    found = holders(jax.tree.leaves(weights)[0])
    return None if found == [spare_host()] else found


def _default_observables(circuit: Circuit, start: Start, method: str) -> list[Observable]:
    noisy = circuit.is_noisy
    if isinstance(start, ProductState | StateWeights):
        half = circuit.qubits[: len(circuit.qubits) // 2]
        return [Purity(half), Collision(), *[XEB()] * noisy]
    return method_class(method, circuit).default_observables(noisy=noisy)


def read_problem(
    circuit: Any,
    operator: Any,
    steps: Any,
    *,
    method: str,
    bond: int | None,
    observe: Any,
    every: int,
    dtype: Any,
    kernel: str,
    devices: Any,
) -> Problem:
    """Check a user's arguments, cheaply. Earlier weights pass on their precision and devices.

    The problem's ``devices`` are empty if neither the user nor those weights name any.
    """
    require_float64_if_sent(circuit := as_circuit(circuit))
    start = _read_start(operator, circuit)
    method, devices = method_name(method, start), read_devices(devices)
    if isinstance(start, Earlier):
        dtype = start.dtype if dtype is None else dtype
        devices = devices or _earlier_devices(start)
    local = (device for device in devices or () if device.process_index == jax.process_index())
    observe = _default_observables(circuit, start, method) if observe is None else observe
    observables = name_observables(observe, circuit)
    return Problem(
        circuit=circuit,
        start=start,
        steps=circuit.whole(steps),
        every=integer("every", every, 1),
        method=method,
        observables=observables,
        dtype=float_type(dtype),
        kernel=kernel,
        devices=devices or [],
        device=next(local, default_device()),
        bond=bond,
        tracing=tracing_of((circuit, start, observables)),
    )
