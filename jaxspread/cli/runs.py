"""The commands evolve and validate."""

from typing import Any

import jax
import numpy as np

from .. import plot
from ..checks import integer, quietly
from ..circuits.circuit import Circuit
from ..devices import default_device
from ..evolution.evolve import evolve
from ..evolution.plan import plan
from ..evolution.result import Run
from ..methods.choice import method_class
from ..observables.base import Normalized
from ..observables.operators import (
    OTOC,
    ChargeWeight,
    Occupation,
    RightEnd,
    ShadowEigenvalue,
    TotalWeight,
)
from ..observables.states import XEB, AnnealedEntropy, Collision, Fidelity, MeanSquare, Purity
from ..studies.validate import validate
from . import tables
from .circuit_options import build_circuit, build_start, heading, steps_of
from .commands import Evolve, Validate
from .gate_options import build_gates
from .outputs import prepared, write


def _moments(flags: Evolve, circuit: Circuit) -> list[Any]:
    """The observables that are printed beside the OTOC, or in its place."""
    names = list(dict.fromkeys(flags.observe))
    if flags.state is not None and not names and not flags.mean_square:
        names = ["purity", "collision", *["xeb"] * (circuit.is_noisy)]
    if flags.region is not None and not {"purity", "entropy"} & set(names):
        raise ValueError("--region is for the purity or the entropy of a --state")
    half = circuit.qubits[: len(circuit.qubits) // 2]
    region, log = half if flags.region is None else flags.region, flags.log
    known = {
        "purity": Purity(region, log=log),
        "cuts": Purity(log=log, name="log_" * log + "purity_by_cut"),
        "entropy": AnnealedEntropy(region),
        "collision": Collision(log=log),
        "xeb": XEB(log=log),
        "fidelity": Fidelity(log=log),
        "shadow": ShadowEigenvalue(log=log),
        "charge": ChargeWeight(),
    }
    return [known[name] for name in names] + [MeanSquare(x) for x in [flags.mean_square] if x]


def _usual(flags: Evolve, circuit: Circuit) -> list[Any]:
    """The observables of an operator that the command always records."""
    noisy = circuit.is_noisy
    if flags.state is not None:
        return []
    usual = method_class("compact", circuit).default_observables(noisy=noisy)
    if not isinstance(usual[0], OTOC):  # The method does not resolve the sites.
        return usual
    if (otoc := OTOC(flags.probe)).placed:
        raise ValueError(
            f"--probe is placed on every site, so give no site number: {flags.probe!r}"
        )
    ends = [RightEnd()] * bool(flags.files.out or flags.checkpoint)  # They stop layers from fusing.
    return [otoc, Occupation(), *ends, TotalWeight(), *[Normalized(Occupation())] * noisy]


def _tables(run: Run, moments: list[str]) -> list[str]:
    found, errors = jax.device_get(run.records), jax.device_get(run.estimates)
    errors = errors or jax.tree.map(np.zeros_like, found)
    suffix, parts, columns = "_normalized" * (run.circuit.is_noisy), [], {}
    if "otoc" in found:
        leads = found["total_weight"], found[f"occupation{suffix}"].sum(1)
        titles = {"otoc": "OTOC", f"otoc{suffix}": "OTOC" + " divided by the weight" * bool(suffix)}
        parts += [
            tables.by_site(f"{titles[k]} at site", run.times, found[k], errors[k], *leads)
            for k in titles
        ]
    elif "size_distribution" in found:
        size = found[f"size_distribution{suffix}"] @ np.arange(run.circuit.sites + 1)
        columns = {"weight": (found["total_weight"], 0 * size), "size": (size, 0 * size)}
    for name in moments:
        if found[name].ndim == 1:
            columns[name] = found[name], errors[name]
        else:
            title = name + (", by the sites before the cut" if "cut" in name else " at site")
            parts.append(
                tables.by_site(title, run.times, found[name], errors[name], first="cut" in name)
            )
    return parts + ([tables.by_time(run.times, columns)] if columns else [])


def _devices(flags: Evolve) -> list[Any] | None:
    first = default_device()
    present = jax.local_devices(backend=first.platform)
    present = present[present.index(first) :]
    if integer("--devices", flags.devices, 1) > len(present):
        raise ValueError(
            f"--devices {flags.devices} is more than the {len(present)} that JAX has from "
            f"{first.platform}:{first.id} on"
        )
    return present[: flags.devices] if flags.devices > 1 else None


def run_evolve(flags: Evolve) -> None:
    with prepared(flags.files):
        circuit = build_circuit(flags)
        start, usual = build_start(flags, circuit), _usual(flags, circuit)
        observe = usual + (moments := _moments(flags, circuit))
        options: dict[str, Any] = {
            "method": flags.method,
            "bond": flags.bond,
            "dtype": flags.precision,
        }
        options |= {"kernel": flags.kernel, "devices": _devices(flags), "observe": observe}
        options["every"] = flags.every
        if flags.dry_run:
            return print(plan(circuit, start, steps_of(flags), **options))
        options |= {"checkpoint": flags.checkpoint, "checkpoint_every": flags.checkpoint_every}
        run = evolve(circuit, start, steps_of(flags), progress=None, **options)
        write(flags.files, run.to_xarray, lambda: plot.overview(run))
        print(heading(start, circuit))
        printed = list(run)[len(usual) :][: len(moments)]
        print("\n".join(repr(run).splitlines()[:2]), *_tables(run, printed), sep="\n\n")


def run_validate(flags: Validate) -> None:
    with prepared(flags.files):
        gates = build_gates(flags.gates)
        options: dict[str, Any] = {
            "order": flags.order,
            "long_sites": flags.long_sites,
            "distance": flags.distance,
            "kernel": flags.kernel,
        }
        with quietly():  # The report has them.
            report = validate(
                gates, flags.sites, flags.steps, dtype=flags.precision, progress=None, **options
            )
        write(flags.files, report.to_xarray, lambda: plot.validation(report))
        print(report.to_json() if flags.json else report)
