"""A matrix-product state as JSON data and one flat array, for checkpoints and result files."""

from typing import Any

import jax
import numpy as np

from ...paulis.levels import Levels
from .chain import Chain
from .geometry import Geometry
from .state import MatrixProduct


def describe_chain(weights: MatrixProduct) -> dict[str, Any]:
    """All but the tensors."""
    chains, geometry = weights.chains, weights.line
    return {
        "time": weights.time,
        "levels": [list(levels.group) for levels in geometry.levels],
        "first": geometry.first,
        "stretch": geometry.stretch,
        "reached": list(weights.reached),
        "reverse": weights.reverse,
        "projected": weights.projected,
        "window": [int(weights.chain.low), int(weights.chain.high)],
        "bonds": [chain.cores.shape[-1] for chain in chains],
        "exponents": [int(part.exponent) for part in (*chains, weights)],
        "identity_weight": float(weights.identity),
    }


def chain_numbers(weights: MatrixProduct) -> np.ndarray:
    """The tensors of the chain and then of its coarse twin."""
    return np.concatenate([np.ravel(chain.cores) for chain in (weights.chain, weights.companion)])


def restore_chain(data: dict[str, Any], numbers: np.ndarray, q: int) -> MatrixProduct:
    """Undo `describe_chain` and `chain_numbers`."""
    levels = tuple(Levels.of(q, (None if g < 0 else g for g in group)) for group in data["levels"])
    geometry, number = Geometry(levels, data["first"], data["stretch"]), numbers.dtype.type
    parts = np.split(numbers, [geometry.sites * geometry.depth * data["bonds"][0] ** 2])
    low, high = map(np.int32, data["window"])
    reverse, depth = np.bool_(data["reverse"]), geometry.depth
    fine, coarse = jax.device_put(
        [
            Chain(
                part.reshape(geometry.sites, depth, bond, bond), number(power), low, high, reverse
            )
            for part, bond, power in zip(parts, data["bonds"], data["exponents"], strict=False)
        ]
    )
    exponent = jax.device_put(number(data["exponents"][2]))
    return MatrixProduct(
        chain=fine,
        companion=coarse,
        exponent=exponent,
        unit=exponent,
        identity=jax.device_put(number(data["identity_weight"])),
        past=None,
        line=geometry,
        reached=tuple(data["reached"]),
        reverse=data["reverse"],
        time=data["time"],
        projected=data["projected"],
    )
