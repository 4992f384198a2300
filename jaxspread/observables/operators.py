"""Observables of an operator: its OTOC, ends, sizes and echo."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..arrays import trailing
from ..circuits.circuit import Circuit
from ..paulis.labels import commutation_phases, label_of
from ..paulis.levels import Levels
from ..paulis.parsing import parse_probe, parse_string
from ..paulis.sites import SiteNames
from .base import Observable, Observables, name_of, per_weight
from .store import Store


class OTOC(Observable):
    """``C = tr |[O(t), P]|^2 / (2 q^L)``: 0 outside the light cone, 1 once scrambled.

    A ``probe`` without a site number ("Z"; "X^2 Z" for qudits) is placed on each site in turn.
    One with sites ("X3 Z4") gives one number per step. ``normalize`` divides by the total
    weight, which noise lowers; the result is 0 where no weight is left.

    >>> run = js.evolve(js.brickwork(js.Haar(), 4), "X1", 0, observe=[js.OTOC("Z")])
    >>> run["otoc"].tolist()
    [[0.0, 2.0, 0.0, 0.0]]
    """

    probe: str = eqx.field(static=True)
    normalize: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self, probe: str = "Z", *, normalize: bool = False, name: str | None = None
    ) -> None:
        if not isinstance(probe, str):
            raise ValueError(f"the probe must be text such as 'Z' or 'X3 Z4', got {probe!r:.60}")
        self.probe, self.normalize = probe, bool(normalize)
        self.name = name or ("otoc_normalized" if normalize else "otoc")

    @property
    def placed(self) -> bool:
        """Whether the probe names its sites."""
        return re.search(r"(?<![-^0-9])[0-9]", self.probe) is not None

    axes = property(lambda self: () if self.placed else ("site",))  # pyright: ignore
    _reads = property(lambda self: "sums" if self.placed else "marginals")  # pyright: ignore

    def phases(self, sites: int, q: int) -> dict[int, np.ndarray]:
        """For each site of the probe, its commutation phase with each label."""
        return dict(_phases(self.probe, self.placed, sites, q))

    def _on_lattice(self, names: SiteNames, sites: int, q: int) -> "OTOC":
        if (probe := names.numbered(self.probe)) != self.probe:
            return OTOC(probe, normalize=self.normalize, name=self.name)._on_lattice(
                names, sites, q
            )
        phases = self.phases(sites, q)
        names.require_present(phases if self.placed else (), "the probe")
        return self

    def __call__(self, weights: Store) -> Array:
        phases = self.phases(weights.sites, weights.q)

        def otoc(weights: Store) -> Array:
            if self.placed:
                ones = dict.fromkeys(phases, np.ones(weights.q**2))
                return weights.difference_of_products(ones, phases)
            marginals, table = weights.site_marginals(), 1 - np.real(phases[0])
            return (marginals * trailing(table.astype(weights.dtype), marginals)).sum(-1)

        return per_weight(otoc, weights) if self.normalize else otoc(weights)


@functools.lru_cache(256)
def _phases(probe: str, placed: bool, sites: int, q: int) -> list[tuple[int, np.ndarray]]:
    string = parse_string(probe, sites, q) if placed else [(0, parse_probe(probe, q))]
    return [(site, commutation_phases(q, np.array([label]))[0]) for site, label in string]


class Occupation(Observable):
    """For each site, the weight of strings that are not the identity there."""

    axes = ("site",)
    _reads = "marginals"

    def __call__(self, weights: Store) -> Array:
        return weights.site_marginals()[..., 1:].sum(-1)


class ChargeWeight(Observable):
    """For each site, the weight of the string that is Z there and the identity elsewhere.

    Gates that conserve the total Z keep the sum of those strings' amplitudes, which diffuse.

    >>> run = js.evolve(js.brickwork(js.ChargeConserving(), 6), "Z2", 20, observe=js.ChargeWeight())
    >>> round(float(run["charge_weight"][-1].sum()), 8)
    0.17144723
    """

    axes = ("site",)

    def __call__(self, weights: Store) -> Array:
        return weights.single_site_weights()[..., label_of(0, 1, weights.q)]


class ShadowEigenvalue(Observable):
    """The mean of ``(q + 1)^-size``: the operator's eigenvalue under shallow classical shadows.

    Its inverse is the squared shadow norm. ``log`` gives the natural logarithm.

    >>> run = js.evolve(js.brickwork(js.Haar(), 4), "ZZZZ", 2, observe=js.ShadowEigenvalue())
    >>> round(float(run["shadow_eigenvalue"][-1]), 4)
    0.0528
    """

    log: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, *, log: bool = False, name: str | None = None) -> None:
        self.log, self.name = bool(log), name or "log_" * bool(log) + "shadow_eigenvalue"

    def __call__(self, weights: Store) -> Array:
        table = np.where(np.arange(weights.q**2) > 0, 1 / (weights.q + 1), 1)
        return weights.mean_of_product(dict.fromkeys(range(weights.sites), table), log=self.log)


class BinaryDistance(Observable):
    """``||rho - B rho||_2``: how far the weights are from depending only on identity or not."""

    scratch = 3.0  # With XLA on a CPU. The plan knows where it is less.

    def __call__(self, weights: Store) -> Array:
        return weights.binary_distance()


class FormDistance(Observable):
    """How far the weights are from the ``form`` of some gates: an ensemble, or its `Levels`.

    >>> gates = js.Orthogonal()
    >>> run = js.evolve(js.brickwork(gates, 4), "X1", 1, observe=js.FormDistance(gates))
    >>> bool(run["form_distance"][1] < 1e-15)
    True
    """

    form: tuple[int, ...] = eqx.field(static=True)
    scratch = 3.0

    def __init__(self, form: Any) -> None:
        form = getattr(form, "form", form)
        if not isinstance(form, Levels | list | tuple):
            raise ValueError(f"a form is an ensemble or js.Levels, got {form!r:.60}")
        self.form = form.diagonal.group if isinstance(form, Levels) else tuple(form)

    def __call__(self, weights: Store) -> Array:
        return weights.form_distance(Levels.of(weights.q, self.form))


class RightEnd(Observable):
    """The density of the highest non-identity site."""

    axes = ("site",)

    def __call__(self, weights: Store) -> Array:
        return weights.right_end()


class LeftEnd(Observable):
    """The density of the lowest non-identity site."""

    axes = ("site",)

    def __call__(self, weights: Store) -> Array:
        return weights.left_end()


class SizeDistribution(Observable):
    """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""

    axes = ("size",)

    def __call__(self, weights: Store) -> Array:
        return weights.size_distribution()


class TotalWeight(Observable):
    """The sum of all weights: 1 without noise, and the echo with it."""

    _reads = "marginals"

    def __call__(self, weights: Store) -> Array:
        return weights.total()


class LogTotalWeight(Observable):
    """The natural logarithm of the echo, for when that is too small to represent."""

    _reads = "marginals"

    def __call__(self, weights: Store) -> Array:
        return weights.log_total()


def name_observables(observe: Any, circuit: Circuit) -> Observables:
    """The observables of a run by name. Noise adds the echo, and each OTOC divided by it."""
    if isinstance(observe, Mapping):
        pairs = list(observe.items())
    else:
        several = isinstance(observe, Iterable) and not isinstance(observe, str)
        pairs = [(name_of(item), item) for item in (observe if several else [observe])]
    named: dict[str, Any] = {}
    names = circuit.site_names
    for name, item in pairs:
        if isinstance(item, type) or not callable(item) or not isinstance(name, str):
            raise ValueError(
                f"observe needs a list like [js.OTOC('Z'), js.RightEnd()], got {item!r}"
            )
        if name in named:
            raise ValueError(
                f"two observables are named {name!r}; name them with a mapping, as in "
                "observe={'x': js.OTOC('X'), 'z': js.OTOC('Z')}"
            )
        checked = isinstance(item, Observable)
        named[name] = item._on_lattice(names, circuit.sites, circuit.q) if checked else item
    for name, item in list(named.items()):
        if isinstance(item, OTOC) and circuit.is_noisy and not item.normalize:
            named.setdefault(f"{name}_normalized", OTOC(item.probe, normalize=True))
            named.setdefault("total_weight", TotalWeight())
    return named
