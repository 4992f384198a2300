"""The names by which an operator may call the sites of a lattice."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

_GRID_QUBIT = re.compile(r"\((?:q\()?\s*(-?[0-9]+),\s*(-?[0-9]+)\)?\)")


@dataclasses.dataclass(frozen=True)
class SiteNames:
    """``absent`` are numbers that name no qubit. ``at[row, column]`` is the site at that place."""

    absent: frozenset[int] = frozenset()
    at: Mapping[tuple[int, int], int] = dataclasses.field(default_factory=dict)

    def numbered(self, text: str) -> str:
        """Text such as "X(4,3)" with each pair of coordinates replaced by its site's number."""
        return _GRID_QUBIT.sub(self._number, text) if "," in text else text

    def _number(self, found: re.Match[str]) -> str:
        row, column = map(int, found.groups())
        if not self.at:
            raise ValueError(
                f"the qubit q({row}, {column}) has no site number; use cirq.LineQubit from 0, or "
                "cirq.GridQubit on a js.grid or js.sycamore"
            )
        if (row, column) not in self.at:
            raise ValueError(f"the qubit q({row}, {column}) is outside the grid of this circuit")
        return str(self.at[row, column])

    def require_present(self, sites: Iterable[int], what: str) -> None:
        """Refuse ``what`` if it acts on a number that is no qubit."""
        if self.absent and (missing := self.absent.intersection(sites)):
            raise ValueError(
                f"{what} acts on site {min(missing)}, which is not a qubit of this circuit, since "
                "no gate names it; circuit.qubits lists those that are"
            )
