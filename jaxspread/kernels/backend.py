"""The one way into the kernels: which of them runs, and on which devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from ..checks import choice
from ..memory import default_device
from . import host, native, rotating, sharded, xla
from .linear import native_on_cpu
from .planner import Sites
from .sequence import Gates
from .sharded import EVERYWHERE, ROWS

KERNELS = ("auto", "native", "xla", "native:portable", "native:avx2", "native:avx512")


@dataclasses.dataclass(frozen=True)
class Backend:
    """``build`` names the native kernel's instruction set; None means XLA."""

    build: str | None = None
    mesh: Mesh | None = None
    platform: str = "cpu"

    @staticmethod
    def choose(kernel: str = "auto", devices: Sequence[Any] | None = None) -> "Backend":
        """The back end for a user's arguments. With no ``devices``, JAX's default one is used."""
        choice("kernel", kernel, KERNELS)
        mesh = Mesh(np.array(devices), (sharded.AXIS,)) if devices and len(devices) > 1 else None
        platform = (devices[0] if devices else default_device()).platform
        builds = native.instruction_sets() if platform == "cpu" and kernel != "xla" else ()
        if kernel in ("auto", "xla"):
            return Backend(builds[-1] if builds else None, mesh, platform)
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

    def _local_layer(
        self,
        state: Array,
        matrices: Sequence[Array],
        levels: Sequence[int],
        sites: Sites,
        after: Array | None = None,
    ) -> Array:
        build = self.build
        if build is None:
            return xla.layer(state, matrices, levels, sites)
        return native_on_cpu(
            lambda x, w, token: native.layer(x, w, levels, sites, build, token),
            lambda x, w, _: xla.layer(x, w, levels, sites),
            state,
            list(matrices),
            after,
        )

    def layer(
        self,
        state: Array,
        matrices: Sequence[Array],
        levels: Sequence[int],
        sites: Sites,
        after: Array | None = None,
    ) -> Array:
        """Apply ``matrices[g]`` (row = before, column = after) to ``sites[g]``, for each g.

        Whatever else reads ``state`` should feed ``after``. XLA then knows that those reads are
        over, and lets the native kernel overwrite the state instead of a copy of it.
        """
        if not sites:
            return state
        if after is not None:  # Also stops XLA from holding states to batch their observables.
            state, after = jax.lax.optimization_barrier((state, after))
        if self.mesh is None:
            return self._local_layer(state, matrices, levels, sites, after)
        return sharded.layer(self._local_layer, self.mesh, state, matrices, levels, sites)

    def passes(self, levels: Sequence[int], sites: Sites) -> int:
        """Sweeps over the state that `layer` makes, without the exchanges."""
        parts = [(levels, sites)]
        if self.mesh is not None:
            parts = [part[1:] for part in sharded.local_problems(levels, sites, self.devices)[1]]
        if self.build is not None:
            return sum(native.passes(*part) for part in parts)
        return sum(xla.passes("cpu" if self.platform == "cpu" else "gpu", *part) for part in parts)

    def fused(
        self, state: Array, gates: Gates, marginals: bool, after: Array
    ) -> tuple[Array, Array]:
        """Apply the gates of several layers, in fewer passes than layer by layer.

        With ``marginals`` it also gives, after each gate, the sums over all sites but its own.
        Those are right only if the rows of every matrix sum to one.
        """

        def local(state: Array, gates: Gates) -> tuple[Array, Array]:
            def in_xla(x: Array, table: Array, starts: Array, _: Array) -> tuple[Array, Array]:
                own = gates._replace(table=table, starts=starts)
                return rotating.apply(x, own, marginals, self.platform != "cpu")

            def in_cpp(x: Array, table: Array, starts: Array, token: Array) -> tuple[Array, Array]:
                own = gates._replace(table=table, starts=starts)
                return native.fused(x, own, marginals, self.build or "", token)

            def pull(x: Array, table: Array, starts: Array, _: Array, *cotangents: Array) -> Any:
                own = gates._replace(table=table, starts=starts)
                return native.pull_fused(x, own, cotangents[0], cotangents[1], self.build or "")

            token = after if self.mesh is None else jnp.zeros((), state.dtype)
            arguments = state, gates.table, gates.starts, token
            if self.build is None:
                return in_xla(*arguments)
            return native_on_cpu(in_cpp, in_xla, *arguments, pull=None if self.mesh else pull)

        state, after = jax.lax.optimization_barrier((state, after))
        if self.mesh is None:
            return local(state, gates)
        state, sums = sharded.fused(local, self.mesh, state, gates)
        return state, self.replicate(sums)

    def fused_passes(self, levels: Sequence[int], sites: Sites) -> int | None:
        """Sweeps that `fused` makes, without the exchanges; None if it cannot take these gates."""
        parts = [(levels, sites)]
        if self.mesh is not None:
            if (trades := sharded.plan_trades(levels, sites, self.devices)) is None:
                return None
            parts = [part for part in trades.local(levels, sites, self.devices) if part[1]]
        counts = [rotating.passes(*part) for part in parts]
        return None if None in counts else sum(filter(None, counts))

    def margins(self, state: Any) -> tuple[Any, Any]:
        """The row sums and the column sums of a matrix, or of each of a stack on the host."""
        if isinstance(state, np.ndarray):
            return host.margins(state, self.build) if self.build else (state.sum(-1), state.sum(-2))

        def local(block: Array) -> tuple[Array, Array]:
            if (build := self.build) is None:
                return xla.margins(block)
            return native_on_cpu(lambda x: native.margins(x, build), xla.margins, block)

        if self.mesh is None:
            return local(state)
        rows, columns = sharded.over_rows(local, self.mesh, ROWS)(state)
        return self.replicate((rows, columns.reshape(self.devices, -1).sum(0)))

    def spread(self, state: Any, *tables: Any, room: np.ndarray | None = None) -> Any:
        """`xla.spread` from a state that each device has whole, to one that they share.

        On the host, the native kernel writes into ``room`` if there is one.
        """
        if isinstance(state, np.ndarray) and self.mesh is None:
            if self.build is None:
                return xla.spread(state, *tables)
            return host.spread(state, tables, self.build, room)

        def local(state: Any, rows: Array, columns: Array, *shares: Array) -> Array:
            if self.build is None:
                return xla.spread(state, rows, columns, *shares)
            return native_on_cpu(native.spread, xla.spread, state, rows, columns, *shares)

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
