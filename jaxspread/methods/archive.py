"""The start of a run as JSON data and one flat array, for result files and checkpoints."""

import hashlib
from typing import Any

import jax
import numpy as np

from ..files.description import describe
from ..observables.state_weights import StateWeights, state_weights
from ..paulis.levels import Levels
from ..paulis.parsing import operator_text
from ..starts.product_state import ProductState
from ..starts.terms import Operator, Product
from .exact.layout import Layout
from .exact.saving import bit_sum
from .exact.tensor import Weights
from .mps.archive import chain_numbers, describe_chain, restore_chain
from .mps.state import MatrixProduct
from .pairings.sizes import SizeWeights

Earlier = Weights | MatrixProduct | StateWeights | SizeWeights
Start = Operator | ProductState | Product | Earlier


def describe_start(start: Start) -> dict[str, Any]:
    """All but the values of earlier weights."""
    if isinstance(start, MatrixProduct):
        return describe_chain(start)
    if isinstance(start, Weights):
        data = {"time": start.time, "levels": [list(site.group) for site in start.levels]}
        return data | ({"exponent": int(start.exponent)} if start.exponent else {})
    if isinstance(start, SizeWeights):
        return {
            "time": start.time,
            "sizes": describe(start.values),
            "exponent": int(start.exponent),
        } | ({"even": start.even} if start.alike else {})
    if isinstance(start, StateWeights):
        parts = [describe_start(part) for part in (start.inner, start.ideal) if part is not None]
        known = [site and list(site.group) for site in start.known]
        return {
            "time": start.time,
            "parts": parts,
            "known": known,
            "noisy": start.noisy,
            "length": _length(start.inner),
        }
    if isinstance(start, ProductState):
        return {"time": 0, "state": start.letters or describe(start.matrices)}
    if isinstance(start, Product) or any(site.has_cross for site in start.levels):
        return {"time": 0, "numbers": describe(start)}  # Only a checkpoint's digest sees these.
    texts = operator_text(start.strings, start.q)
    data = {"time": 0, "weights": dict(zip(texts, describe(start.weights), strict=True))}
    return data | ({} if start.amplitudes is None else {"amplitudes": describe(start.amplitudes)})


def _length(weights: Weights | MatrixProduct) -> int:
    return weights.nbytes // weights.dtype.itemsize


def start_numbers(start: Start) -> np.ndarray | None:
    """The values of earlier weights, unless they lie on several hosts."""
    if isinstance(start, StateWeights):
        parts = [start_numbers(part) for part in (start.inner, start.ideal) if part is not None]
        return None if any(part is None for part in parts) else np.concatenate(parts)  # pyright: ignore
    if isinstance(start, Weights) and getattr(start.values, "is_fully_addressable", True):
        return np.asarray(start.values).ravel()
    return chain_numbers(start) if isinstance(start, MatrixProduct) else None


def fingerprint(start: Start) -> dict[str, Any]:
    """`describe_start`, with a checksum of any values that it leaves out."""
    data = describe_start(start)
    if isinstance(start, Weights):
        data["sum"] = int(bit_sum(start.matrix))
    if isinstance(start, MatrixProduct):
        data["sum"] = hashlib.sha256(chain_numbers(start).data).hexdigest()
    return data


def restore_start(data: dict[str, Any], numbers: np.ndarray | None, q: int) -> Any:
    """What `evolve` takes for a start, from its rebuilt description and its numbers."""
    if "state" in data:
        return ProductState(data["state"])
    if "weights" in data:
        amplitudes = data.get("amplitudes", np.sqrt(list(data["weights"].values())))
        return dict(zip(data["weights"], amplitudes, strict=True))
    if "sizes" in data:
        values, exponent = jax.device_put((np.array(data["sizes"]), np.float64(data["exponent"])))
        return SizeWeights(
            values=values,
            exponent=exponent,
            dimension=q,
            time=data["time"],
            alike="even" in data,
            even=data.get("even", False),
        )
    if numbers is None and "sizes" not in data.get("parts", [{}])[0]:
        raise ValueError(
            "this run began from weights spread over several hosts, which were not saved"
        )
    if "parts" in data:
        pairs = zip(
            data["parts"],
            [None] * 2 if numbers is None else np.split(numbers, [data["length"]]),
            strict=False,
        )
        inner, *ideal = (restore_start(part, values, q) for part, values in pairs)
        known = tuple(group and Levels(q, tuple(group)) for group in data["known"])
        return state_weights(known, data["noisy"], (), inner, *ideal)
    assert numbers is not None
    if "bonds" in data:
        return restore_chain(data, numbers, q)
    layout = Layout.balanced([Levels(q, tuple(group)) for group in data["levels"]])
    values = jax.device_put(numbers.reshape(layout.shape))
    exponent = jax.device_put(values.dtype.type(data["exponent"])) if "exponent" in data else None
    return Weights(values, layout, time=data["time"], exponent=exponent)
