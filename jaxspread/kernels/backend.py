"""The one way into the kernels: which of them runs, and on which devices."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from numpy.typing import DTypeLike

from ..arrays import Values
from ..checks import choice
from ..devices import block_rows, default_device
from . import host, native, sharded, xla
from .planner import LARGEST_BLOCK, Sites
from .sequence import Gates
from .sharded import EVERYWHERE, ROWS
from .twins import native_on_cpu

KERNELS = ("auto", "native", "xla", "native:portable", "native:avx2", "native:avx512")
_CPU_ROWS = 16  # Arithmetic limits a CPU, so larger blocks cost it more than their passes save.


Prepared = Callable[[Values], tuple[Values, np.ndarray | None]]
"""From a state to the state after some gates, and their marginals if those were asked for."""


@dataclasses.dataclass(frozen=True)
class Backend:
    """``build`` names the native kernel's instruction set; None means XLA.

    ``card`` is the kind of accelerator, and ``autotune`` lets XLA time kernels as it compiles.
    """

    build: str | None = None
    mesh: Mesh | None = None
    platform: str = "cpu"
    card: str = ""
    autotune: bool = dataclasses.field(default=True, compare=False)

    @staticmethod
    def choose(kernel: str = "auto", devices: Sequence[Any] | None = None) -> "Backend":
        """The back end for a user's arguments. With no ``devices``, JAX's default one is used."""
        choice("kernel", kernel, KERNELS)
        mesh = Mesh(np.array(devices), (sharded.AXIS,)) if devices and len(devices) > 1 else None
        first = devices[0] if devices else default_device()
        platform, card = first.platform, first.device_kind * (first.platform != "cpu")
        builds = native.instruction_sets() if platform == "cpu" and kernel != "xla" else ()
        if kernel in ("auto", "xla"):
            return Backend(builds[-1] if builds else None, mesh, platform, card)
        if platform != "cpu":
            raise ValueError(f"the native kernel runs on CPUs, not on a {platform}; use 'xla'")
        if not builds:
            raise ValueError(
                "the native kernel is not installed or does not load; reinstall jaxspread where "
                "there is a C++17 compiler, or use the kernel 'xla'"
            )
        build = kernel.partition(":")[2] or builds[-1]
        if build not in builds:
            raise ValueError(f"this CPU cannot run {build}; it has {', '.join(builds)}")
        return Backend(build, mesh)

    @property
    def kernel(self) -> str:
        """Either "native" or "xla"."""
        return "xla" if self.build is None else "native"

    @property
    def devices(self) -> int:
        """The number of devices that share the state."""
        return 1 if self.mesh is None else self.mesh.size

    def _settings(self, dtype: DTypeLike, platform: str | None = None) -> xla.Settings:
        gpu = (platform or self.platform) != "cpu"
        return xla.Settings(block_rows(self.card, dtype) if gpu else _CPU_ROWS, gpu)

    def apply(
        self, state: Array, gates: Gates, after: Array, *, marginals: bool = False
    ) -> tuple[Array, Array]:
        """The state after some gates, of one layer or of many, within a compiled program.

        With ``marginals`` it also gives, after each gate, the sums over all sites but its own.
        Those are right only if the rows of every matrix sum to one.

        Whatever else reads ``state`` should feed ``after``. XLA then knows that those reads are
        over, and lets the native kernel overwrite the state instead of a copy of it.
        """
        if not gates.sites:
            return state, jnp.zeros(0, state.dtype)
        # This also stops XLA from holding states back to batch their observables.
        state, after = jax.lax.optimization_barrier((state, after))
        if self.mesh is None:
            return self._on_device(state, gates, after, marginals=marginals)
        token = np.zeros((), state.dtype)
        local = functools.partial(self._on_device, after=token, marginals=marginals)
        state, sums = sharded.apply(local, self.mesh, state, gates)
        return state, self.replicate(sums)

    def _on_device(
        self, state: Array, gates: Gates, after: Values, *, marginals: bool
    ) -> tuple[Array, Array]:
        (levels, sites, entries), build = gates, self.build
        settings = self._settings(state.dtype)

        def in_xla(x: Array, entries: Array, _: Array) -> tuple[Array, Array]:
            return xla.apply(x, Gates(levels, sites, entries), settings, marginals=marginals)

        if build is None:
            return in_xla(state, entries, after)

        def in_cpp(x: Array, entries: Array, token: Array) -> tuple[Array, Array]:
            return native.apply(x, Gates(levels, sites, entries), build, token, marginals=marginals)

        def pull(x: Array, entries: Array, _: Array, *cotangents: Array) -> tuple[Array, Array]:
            return native.pull(
                x, Gates(levels, sites, entries), cotangents[0], cotangents[1], build
            )

        settings = self._settings(state.dtype, "gpu")  # That is where the twin mostly runs.
        small = gates.sizes.max() <= LARGEST_BLOCK
        state, sums = native_on_cpu(
            in_cpp, in_xla, state, entries, after, pull=pull if small else None
        )
        return state, sums

    def prepare(self, gates: Gates, *, marginals: bool) -> Prepared:
        """`apply` for known gates on one device, outside any program. It uses up its state."""
        if not gates.sites:
            return lambda state: (state, None)
        if (build := self.build) is None:
            settings = self._settings(gates.entries.dtype)._replace(few=True)
            return xla.prepare(gates, settings, marginals=marginals, autotune=self.autotune)
        bound: dict[int, Callable[[], np.ndarray | None]] = {}

        def in_place(state: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            if id(state) not in bound:
                bound[id(state)] = host.prepare(state, gates, build, marginals=marginals)
            return state, bound[id(state)]()

        return in_place

    def passes(
        self, levels: Sequence[int], sites: Sites, dtype: DTypeLike, *, prepared: bool = False
    ) -> int:
        """Sweeps over the state that `apply` or `prepare` makes, without any exchanges."""
        parts = [(levels, sites)]
        if self.mesh is not None:
            trades = sharded.plan_trades(levels, sites, self.devices)
            parts = trades.local(levels, sites, self.devices) if trades else parts
        parts = [part for part in parts if part[1]]
        if self.build is not None:
            return sum(native.passes(*part) for part in parts)
        return sum(
            xla.passes(*part, self._settings(dtype)._replace(few=prepared)) for part in parts
        )

    def margins(self, state: Values) -> Sequence[Values]:
        """The row sums and the column sums of a matrix, or of each of a stack on the host."""
        if isinstance(state, np.ndarray):
            if self.build is None:
                return state.sum(-1, float), state.sum(-2, float)
            return host.margins(state, self.build)

        def local(block: Array) -> Sequence[Array]:
            if (build := self.build) is None:
                return xla.margins(block)
            return native_on_cpu(lambda x: native.margins(x, build), xla.margins, block)

        if self.mesh is None:
            return local(state)
        rows, columns = sharded.over_rows(local, self.mesh, ROWS)(state)
        return self.replicate((rows, columns.reshape(self.devices, -1).sum(0)))

    def spread(self, state: Any, *tables: Any, buffer: np.ndarray | None = None) -> Any:
        """`xla.spread` from a state that each device has whole, to one that they share.

        On the host, the native kernel writes into ``buffer`` if there is one.
        """
        if isinstance(state, np.ndarray) and self.mesh is None:
            if self.build is None:
                return xla.spread(state, *tables)
            return host.spread(state, tables, self.build, buffer)

        def local(state: Any, rows: Array, columns: Array, *shares: Array) -> Array:
            if self.build is None:
                return xla.spread(state, rows, columns, *shares)
            twins = (lambda *x: [native.spread(*x)]), (lambda *x: [xla.spread(*x)])
            return native_on_cpu(*twins, state, rows, columns, *shares)[0]

        arrays = [jnp.asarray(t, state.dtype if t.dtype.kind == "f" else np.int32) for t in tables]
        if self.mesh is None:
            return local(state, *arrays)
        inputs = (EVERYWHERE, ROWS, EVERYWHERE, ROWS, EVERYWHERE)
        return sharded.over_rows(local, self.mesh, *inputs)(state, *arrays)

    def share(self, state: Array) -> Array:
        """Ask that the rows be split over the devices, if their number allows."""
        if self.mesh is None or state.shape[0] % self.devices:
            return state
        return jax.lax.with_sharding_constraint(state, NamedSharding(self.mesh, ROWS))

    def placement(self, rows: int, device: Any) -> Any:
        """Where a state with so many rows belongs: split, on every device, or on ``device``."""
        if self.mesh is not None:
            return NamedSharding(self.mesh, EVERYWHERE if rows % self.devices else ROWS)
        # The oldest supported JAX may lack the function, and the newest deprecates the class.
        single = getattr(jax.sharding, "make_single_device_sharding", None)
        return (single or jax.sharding.SingleDeviceSharding)(device)

    def replicate(self, tree: Any) -> Any:
        """Ask that every device, and so every host, get these small arrays whole."""
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, EVERYWHERE))
