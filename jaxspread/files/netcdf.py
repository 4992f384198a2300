"""Results as netCDF and CSV files. docs/files.md describes the format."""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..circuits.circuit import Circuit
from ..version import __version__
from .atomic import PathLike, check_writable, replacing
from .description import describe

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


def attributes(kind: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What every saved result says about itself."""
    return {
        "jaxspread_format": FORMAT_VERSION,
        "jaxspread_version": __version__,
        "jax_version": jax.__version__,
        "kind": kind,
        "settings": json.dumps(describe(settings)),
    }


def lattice(circuit: Circuit) -> dict[str, Any]:
    """The attributes from which a plot lays the sites out."""
    return {"q": circuit.q, "shape": np.array(circuit.shape)}


def free_name(name: str, taken: Collection[str]) -> str:
    """The name for an axis or a variable of ours. If a user has taken it, ours gives way."""
    return free_name(f"{name}_", taken) if name in taken else name


def _escaped(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """The dataset under names that netCDF allows, with an attribute that tells the true ones."""
    names, true = {*map(str, dataset.variables), *map(str, dataset.dims)}, {}
    for name in sorted(names):
        if "/" in name or name != name.strip() or name in ("", ".") or not name.isprintable():
            true[free_name(re.sub(r"\W", "_", name) or "_", {*names, *true})] = name
    if not true:
        return dataset
    return dataset.rename({v: k for k, v in true.items()}).assign_attrs(names=json.dumps(true))


def _is_native(value: Any) -> bool:
    """Whether netCDF has a type for an attribute, and gives it back as it was."""
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        return len(value) > 1 and len(kinds) == 1 and kinds <= {int, float, str}
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim <= 1 and value.dtype.kind in "iuf" or isinstance(value, str)
    return type(value) in (str, float, bytes) or (type(value) is int and abs(value) < 2**63)


def _as_json(name: str, value: Any) -> str:
    try:
        return json.dumps(value, default=lambda array: array.tolist())
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"cannot save the attribute {name!r} = {value!r:.40}; give it as text, numbers, True, "
            "False or None, or as lists and mappings of those"
        ) from None


def _encode_attributes(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Attributes such as True and None become JSON, and ``json_attributes`` lists their names."""
    dataset = dataset.copy()
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        if encoded := {k: _as_json(k, v) for k, v in attrs.items() if not _is_native(v)}:
            attrs.update(encoded, json_attributes=json.dumps(list(encoded)))
    return dataset


def _decode_attributes(dataset: "xarray.Dataset") -> None:
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        attrs.update(
            {k: json.loads(attrs[k]) for k in json.loads(attrs.pop("json_attributes", "[]"))}
        )


def _checksum(dataset: "xarray.Dataset") -> str:
    digest = hashlib.sha256()

    def add(text: str) -> None:
        digest.update(text.encode(errors="surrogatepass"))  # Damaged text decodes to surrogates.

    add("".join(str(dataset.attrs.get(key, "")) for key in ("settings", "summary", "names")))
    for name in sorted(dataset.variables, key=str):
        values = dataset[name].values
        add(f"{name}{values.shape}")
        if values.dtype.kind in "OU":
            add("\0".join(map(str, values.ravel())))
        else:
            digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def check_output(path: PathLike) -> Path:
    """Refuse a path that `save` could not write."""
    if Path(path).suffix.lower() not in (".nc", ".nc4", ".h5", ".csv"):
        raise ValueError(f"cannot tell the format of {path}; end the name in .nc or .csv")
    return check_writable(path)


def save(dataset: "xarray.Dataset", path: PathLike) -> None:
    """Write a result atomically: netCDF, or a CSV table if the name ends in .csv."""
    if "jaxspread_format" not in getattr(dataset, "attrs", {}):
        raise ValueError("save takes a dataset from js.sweep, js.load or a result's to_xarray()")
    target = check_output(path)
    with replacing(target) as temporary:
        if target.suffix.lower() == ".csv":
            _write_table(dataset, temporary)
        else:
            stamped = _encode_attributes(_escaped(dataset.drop_encoding()))
            stamped = stamped.assign_attrs(checksum=_checksum(stamped))
            stamped.to_netcdf(temporary, engine="h5netcdf")


def _write_table(dataset: "xarray.Dataset", path: Path) -> None:
    """One row per point of the axes. Variables with unrelated axes go in rows of their own."""
    import pandas

    shapes = sorted({v.dims for v in dataset.data_vars.values()}, key=lambda d: (-len(d), d))
    left, frames = dict(dataset.data_vars), []
    for dims in shapes:
        names = [
            name for name, v in left.items() if set(v.dims) <= set(dims) and (v.dims or not dims)
        ]
        part = dataset[names]
        if names and dims:
            frames.append(part.to_dataframe(dim_order=dims).reset_index().astype(object))
        elif names:
            frames.append(
                pandas.DataFrame([{name: part[name].item() for name in names}], dtype=object)
            )
        for name in names:
            del left[name]
    table = pandas.concat(frames) if frames else pandas.DataFrame()
    axes = [name for name in dataset.dims if name in table]
    table[axes + [name for name in table if name not in axes]].to_csv(path, index=False)


def load(path: PathLike) -> "xarray.Dataset":
    """Read a saved run, validation, sweep or optimisation, whole, and check that it is intact."""
    import xarray

    if not Path(path).is_file():
        raise ValueError(f"cannot load {path}: there is no such file")
    try:
        with open(path, "rb") as stream:
            classic = stream.read(3) == b"CDF"  # netCDF 3, which xarray writes through SciPy.
        options = {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "access"}
        dataset = xarray.load_dataset(path, **options)  # pyright: ignore[reportArgumentType]
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage through many exception types.
        raise ValueError(
            f"{path} is damaged or is not netCDF ({str(error)[:80]}); restore it or repeat the run"
        ) from None
    version = dataset.attrs.get("jaxspread_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is not a jaxspread result; open it with xarray.open_dataset")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, newer than format {FORMAT_VERSION} that this release "
            "reads; upgrade jaxspread"
        )
    # Only `save` adds a checksum. A file that xarray itself wrote has none to compare.
    checksum = dataset.attrs.pop("checksum", None)
    if "settings" not in dataset.attrs or checksum not in (None, _checksum(dataset)):
        raise ValueError(
            f"{path} is damaged or was edited: its checksum does not match; "
            "xarray.open_dataset reads it without this check"
        )
    _decode_attributes(dataset)
    return dataset.rename(json.loads(dataset.attrs.pop("names", "{}")))
