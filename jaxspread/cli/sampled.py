"""The command sample."""

from .. import plot
from ..methods.sampling.strings import sample_strings
from . import tables
from .circuit_options import build_circuit, build_start, heading, steps_of
from .commands import Sample
from .outputs import prepared, write


def run_sample(flags: Sample) -> None:
    with prepared(flags.files):
        circuit = build_circuit(flags)
        start, probe = build_start(flags, circuit), None if flags.state else flags.probe
        found = sample_strings(
            circuit,
            start,
            steps_of(flags),
            flags.samples,
            key=flags.seed,
            probe=probe,
            progress=None,
        )
        name = ("occupation" if flags.state else "otoc") + "_normalized" * (circuit.is_noisy)
        write(flags.files, found.to_xarray, lambda: plot.overview(found, name))
    error = found.errors
    columns = {"weight": (found.total_weight, error["total_weight"])}
    columns["size"] = found.mean_size, error["mean_size"]
    name = name.removesuffix("_normalized")
    values = found[f"{name}_normalized"], error[f"{name}_normalized"]
    title = name.replace("otoc", "OTOC")
    title += " divided by the weight" * bool(flags.state or circuit.is_noisy)
    if values[0].ndim == 1:
        columns[title] = values
    print(
        f"{heading(start, circuit)}\n{found}",
        tables.by_time(found.times, columns),
        sep="\n\n",
    )
    if values[0].ndim == 2:
        print("\n" + tables.by_site(f"{title} at site", found.times, *values))
