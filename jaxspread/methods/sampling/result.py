"""What `sample_strings` returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ...digits import with_error
from ...ensembles.empirical import Estimate
from ...files import netcdf
from ...files.atomic import PathLike

if TYPE_CHECKING:
    import xarray

_NO_DRIFT = (
    "v_B and D need a chain on which the right end can move for at least 4 layers before it meets "
    "the last site; use more steps or a longer chain"
)


class StringSamples(eqx.Module):
    """Means over sampled strings, with time as the first axis. Each has an ``_error`` twin.

    They are ``otoc``, ``occupation``, ``right_end``, ``left_end`` and ``size_distribution``; each
    of those with ``_normalized``, which divides it by the echo; and the echo itself, as
    ``total_weight`` and ``log_total_weight``. ``mean_size`` is per unit of the echo. On a noiseless
    chain, ``velocity`` and ``diffusion`` come from the right end's motion between the two times in
    ``window``. That is the second half of the time before the end could reach the last site.
    """

    occupation: np.ndarray
    right_end: np.ndarray
    left_end: np.ndarray
    drift: tuple[Estimate, Estimate] | None
    window: tuple[int, int] = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    records: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    errors: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    settings: dict[str, Any] = eqx.field(default_factory=dict)
    no_drift: str | None = eqx.field(static=True, default=None)

    def _drift(self) -> tuple[Estimate, Estimate]:
        if self.drift is None:
            raise ValueError(self.no_drift or _NO_DRIFT)
        return self.drift

    velocity = property(lambda self: self._drift()[0].value)
    velocity_error = property(lambda self: self._drift()[0].error)
    diffusion = property(lambda self: self._drift()[1].value)
    diffusion_error = property(lambda self: self._drift()[1].error)
    steps = property(lambda self: len(self.occupation) - 1)
    times = property(lambda self: np.arange(len(self.occupation)))

    def __getattr__(self, name: str) -> Any:
        plain = name.removesuffix("_error")
        table = vars(self).get("records" if plain == name else "errors", {})
        if plain not in table:
            raise AttributeError(f"{name!r} is not among the sampled quantities")
        return table[plain]

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name)
        except AttributeError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def to_xarray(self) -> "xarray.Dataset":
        """The means and their errors with labelled axes, and the settings that made them."""
        import xarray

        circuit, variables = self.settings["circuit"], {}
        for name, values in self.records.items():
            if circuit.is_noisy or not name.endswith("normalized"):
                axes = ("time", "size" if name.startswith("size") else "site")[: values.ndim]
                variables |= {name: (axes, values), f"{name}_error": (axes, self.errors[name])}
        for name, estimate in zip(("velocity", "diffusion"), self.drift or (), strict=False):
            variables |= {name: ((), estimate.value), f"{name}_error": ((), estimate.error)}
        attrs = netcdf.attributes("samples", self.settings) | netcdf.lattice(circuit)
        dataset = xarray.Dataset(variables, attrs=attrs)
        return dataset.assign_coords({axis: np.arange(n) for axis, n in dataset.sizes.items()})

    def save(self, path: PathLike) -> None:
        """Write the means to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.to_xarray(), path)

    def __repr__(self) -> str:
        lines = [f"StringSamples: {self.samples:,} strings, {self.steps} layers"]
        if self.drift is not None:
            v, d = self.drift
            lines.append(f"v_B = {v.value:.5f} ± {v.error:.5f}, D = {d.value:.4f} ± {d.error:.4f}")
        if self.settings and self.settings["circuit"].is_noisy:
            echo = with_error(self.total_weight[-1], self.total_weight_error[-1])
            lines.append(f"echo = {echo} at the last layer")
        return "\n  ".join(lines)
