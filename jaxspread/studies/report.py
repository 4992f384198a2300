"""The report that `validate` returns."""

import html
import json
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..digits import with_error
from ..files import netcdf
from ..files.atomic import PathLike
from .far_run import far_rows
from .summary import Summary
from .theory import (
    Rows,
    as_text,
    decay_text,
    form_name,
    json_safe,
    profile_text,
    transport_rows,
    wall_rows,
)

if TYPE_CHECKING:
    import xarray

Curves = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Arrays by name, each with the names of its axes."""

OTOC_FORMS = {
    "binary": "binary form",
    "with_delta": "n-point with delta",
    "without_delta": "n-point without delta",
}


class Validation(eqx.Module):
    """Exact runs beside the theory. ``summary`` holds the figures and ``curves`` the arrays."""

    summary: Summary
    curves: Curves
    settings: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        """Where the chain, the order or the precision is too small for a figure to mean much."""
        return self.summary["warnings"]

    def __getitem__(self, name: str) -> Any:
        return self.curves[name][1] if name in self.curves else self.summary[name]

    def _relaxation_rows(self) -> Rows:
        found, front = self.summary["relaxation"], self.summary["front"]
        bound = front and front["relaxation_time"]
        rows = [(f"Relaxation to {form_name(self.settings['gates'])}", "")]
        rows += [("bound tau_b", decay_text(bound))] if isinstance(bound, float) else []
        rows += (
            [("true decay time", decay_text(found["decay_time"]))] if "decay_time" in found else []
        )
        fitted = decay_text(found["time"], found["factor_error"])
        rows.append(("measured", fitted if found["layers"] else "reached in one layer"))
        if held := found.get("bound_held"):
            rows.append(
                (
                    "bound held",
                    f"{'yes' if all(held) else 'NO'}, at {sum(held)} of {len(held)} layers",
                )
            )
        if not self.settings["gates"].keeps_binary:
            rows.append(
                (
                    "distance from the binary form",
                    f"{self['binary_distance'][-1]:.3g} at the last layer",
                )
            )
        return rows

    def rows(self) -> Rows:
        """The table, as labels and values."""
        s = self.summary
        front, long = s["front"], s["long_run"]
        rows = self._relaxation_rows()
        rows.append(("Domain wall: excess of non-identity k sites behind the end", ""))
        rows += wall_rows(front["wall"]) if front and front["wall"] else []
        for run in filter(None, (s["dense_wall"], long)):
            rows.append(
                (
                    f"{run['method']}, {run['sites']} sites, t = {run['steps']}",
                    profile_text(run["excess"]),
                )
            )
        rows.append(("OTOC: largest error against the exact one, away from the initial site", ""))
        for form, error in s["otoc_error"].items():
            if form in OTOC_FORMS:
                own = f" (on that site {s['otoc_error']['binary_at_origin']:.2e})" * (
                    form == "binary"
                )
                rows.append(
                    (OTOC_FORMS[form].replace("n-", f"{s['otoc_order']}-"), f"{error:.2e}{own}")
                )
        if front is None:
            return [*rows, ("v_B and D: the front theory does not apply to these gates", "")]
        rows += transport_rows(front)
        if long is not None:
            rows.append(
                (
                    f"{long['method']}, {long['sites']} sites, t = {long['steps']}",
                    f"v_B = {with_error(long['velocity'], long['velocity_error'])}",
                )
            )
        return rows + (far_rows(far) if (far := s.get("far_run")) else [])

    def _title(self) -> str:
        s = self.summary
        return (
            f"{s['gates']}: {s['dense_wall']['method']} ring of {s['sites']} sites, "
            f"{s['steps']} layers, {s['dtype']}, {s['kernel']} kernel"
        )

    def __repr__(self) -> str:
        notes = "".join(f"\nWarning: {note}" for note in self.warnings)
        return f"{self._title()}\n{self.summary['form']}\n\n{as_text(self.rows())}" + (
            f"\n{notes}" if notes else ""
        )

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = [
            (self.summary["form"], ""),
            *self.rows(),
            *(("Warning", note) for note in self.warnings),
        ]
        cells = (
            f"<td {left}>{html.escape(a)}</td><td {left}>{html.escape(b)}</td>"
            if b
            else f'<th colspan="2" {left}>{html.escape(a)}</th>'
            for a, b in rows
        )
        body = "".join(f"<tr>{cell}</tr>" for cell in cells)
        return f"<table><caption>{html.escape(self._title())}</caption>{body}</table>"

    def to_json(self) -> str:
        """The summary as JSON."""
        return json.dumps(json_safe(self.summary), indent=2, allow_nan=False)

    def to_xarray(self) -> "xarray.Dataset":
        """The curves with labelled axes; the summary is in an attribute, as JSON."""
        import xarray

        attrs = netcdf.attributes("validation", self.settings) | {"summary": self.to_json()}
        dataset = xarray.Dataset(self.curves, attrs=attrs)
        counted = (axis for axis in dataset.dims if axis not in dataset.coords)
        return dataset.assign_coords(
            {a: np.arange(dataset.sizes[a]) + str(a).endswith("depth") for a in counted}
        )

    def save(self, path: PathLike) -> None:
        """Write the curves to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.to_xarray(), path)
