"""Which method a run gets. Nothing after this asks."""

from ..checks import choice
from ..circuits.circuit import AllToAll, Circuit
from ..observables.state_weights import StateWeights
from .base import Method
from .exact.method import Binary, Compact, Dense
from .mps.method import Truncated
from .mps.state import MatrixProduct
from .pairings.method import Pairings
from .pairings.sizes import SizeWeights

METHODS: dict[str, type[Method]] = {
    "dense": Dense,
    "compact": Compact,
    "binary": Binary,
    "mps": Truncated,
}
"""The class behind each value of ``method``. Add your own to it."""


def method_name(name: str, start: object) -> str:
    """A user's choice, checked, with "auto" decided."""
    choice("method", name, ("auto", *METHODS))
    if not isinstance(start.inner if isinstance(start, StateWeights) else start, MatrixProduct):
        return "compact" if name == "auto" else name
    if name != "auto" and not METHODS[name].truncates:
        raise ValueError(
            f"these weights are truncated, so method={name!r} cannot make them exact; go on "
            "with method='mps', or expand a short chain by js.Weights.from_dense(w.to_dense())"
        )
    return "mps" if name == "auto" else name


def method_class(name: str, circuit: Circuit, start: object = None) -> type[Method]:
    """The class for a name. Random pairings have only one."""
    if isinstance(circuit, AllToAll):
        return Pairings
    if isinstance(start, SizeWeights):
        raise ValueError(
            "these weights know only their sizes; go on with a circuit from all_to_all"
        )
    return METHODS[name]
