"""What `loss_moments` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..circuits.imported import ImportedCircuit
from ..digits import with_error
from ..files import netcdf
from ..files.atomic import PathLike

if TYPE_CHECKING:
    import xarray


def angle_places(circuit: ImportedCircuit) -> np.ndarray:
    """For each parameter: the lowest qubit of its gate, and the count of earlier angles there.

    A parameter that is in no gate has -1 for both.
    """
    places, depths = np.full((len(circuit.parameters), 2), -1), np.zeros(circuit.sites, int)
    for layer, angles in zip(circuit.layers[::-1], circuit.angles[::-1], strict=True):
        for (block, *sites), numbers in zip(layer, angles, strict=True):
            qubits = [min(sites[k] for k in legs) for x, legs in block.steps for _ in x.slopes]
            for number, qubit in zip(numbers[::-1], qubits[::-1], strict=True):
                places[number] = qubit, depths[qubit]
                depths[qubit] += 1
    return places


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LossMoments:
    """The mean and the variance of a loss over the parameters, each with an ``_error``.

    ``gradient_variance`` has the variance of the derivative by each of ``parameters``, or is None
    if that was not asked for. ``method`` is "exact", whose errors are 0; "mps", whose errors
    estimate the truncation; or "sampling", whose errors are standard errors.
    """

    mean: float
    mean_error: float
    variance: float
    variance_error: float
    gradient_variance: np.ndarray | None
    gradient_variance_error: np.ndarray | None
    method: str
    settings: dict[str, Any]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in the source's order."""
        return self.settings["circuit"].parameters

    def to_xarray(self) -> "xarray.Dataset":
        """The moments, each parameter's name, qubit and depth, and the settings that made them."""
        import xarray

        names = "mean", "mean_error", "variance", "variance_error"
        variables: dict[str, Any] = {name: ((), getattr(self, name)) for name in names}
        if self.gradient_variance is not None:
            qubits, depths = angle_places(self.settings["circuit"]).T
            columns = {"name": np.array(self.parameters, str), "qubit": qubits, "depth": depths}
            columns |= {
                x: getattr(self, x) for x in ("gradient_variance", "gradient_variance_error")
            }
            variables |= {name: ("parameter", values) for name, values in columns.items()}
        return xarray.Dataset(
            variables, attrs=netcdf.attributes("loss", self.settings) | {"method": self.method}
        )

    def save(self, path: PathLike) -> None:
        """Write the moments to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.to_xarray(), path)

    def __repr__(self) -> str:
        def shown(value: float, error: float) -> str:
            return with_error(value, error) if error else f"{value:.10g}"

        lines = [f"Loss over {len(self.parameters):,} parameters ({self.method})"]
        lines.append(f"mean      {shown(self.mean, self.mean_error)}")
        lines.append(f"variance  {shown(self.variance, self.variance_error)}")
        if (
            self.gradient_variance is not None
            and self.gradient_variance_error is not None
            and self.parameters
        ):
            k = int(self.gradient_variance.argmax())
            largest = shown(self.gradient_variance[k], self.gradient_variance_error[k])
            lines.append(f"largest variance of a derivative  {largest}, by {self.parameters[k]}")
        return "\n  ".join(lines)
