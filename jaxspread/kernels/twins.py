"""A native call and its XLA twin as one operation of JAX, with every derivative.

This is the only place where the kernels meet JAX's transformations. The twin is traced only if it
is needed: for another platform, for forward mode, or for a second derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[..., Sequence[Array]]


def native_on_cpu(
    native: Function, xla: Function, *arguments: Array, pull: Function | None = None
) -> Sequence[Array]:
    """Evaluate ``native`` on a CPU and ``xla`` elsewhere; differentiate ``xla`` everywhere.

    With ``pull``, only the first two arguments have derivatives, and there are two results.
    ``pull(*arguments, *cotangents)`` is then the reverse mode on a CPU.
    """
    return _TWINS.bind(*arguments, native=native, xla=xla, pull=pull)


def _natively(*arguments: Array, native: Function, **_: Any) -> Sequence[Array]:
    return native(*arguments)


def _in_xla(*arguments: Array, xla: Function, **_: Any) -> Sequence[Array]:
    return xla(*arguments)


def _twins_types(*types: Any, native: Function, **_: Any) -> list[Any]:
    return jax.make_jaxpr(native)(*types).out_avals


def _forward(
    function: Function, values: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Sequence[Array], Sequence[Array]]:
    """``jax.jvp`` by the arguments that have tangents. JAX 0.12 cannot transpose a barrier that
    holds an array of zeros beside a tangent."""
    live = {k: x for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_live(changed: dict[int, Array]) -> Sequence[Array]:
        return function(*(changed.get(k, x) for k, x in enumerate(values)))

    return jax.jvp(of_live, ({k: values[k] for k in live},), (live,))


def _twins_derivative(
    values: Sequence[Array],
    tangents: Sequence[Any],
    *,
    native: Function,
    xla: Function,
    pull: Function | None,
) -> tuple[Sequence[Array], Sequence[Array]]:
    results = native_on_cpu(native, xla, *values, pull=pull)
    if pull is None:
        return results, _forward(xla, values, tangents)[1]

    def push(*both: Array) -> Sequence[Array]:
        return jax.jvp(lambda *x: xla(*x, *both[2:-2]), both[:2], both[-2:])[1]

    def pull_in_xla(*both: Array) -> Sequence[Array]:
        return jax.vjp(lambda *x: tuple(xla(*x, *both[2:-2])), *both[:2])[1](both[-2:])

    rules = {"push": push, "pull": functools.partial(native_on_cpu, pull, pull_in_xla)}
    types = tuple(map(jax.typeof, results))
    linear = map(ad.instantiate_zeros, tangents[:2])
    return results, _TANGENT.bind(*values, *linear, types=types, **rules)


def _twins_batched(
    _: Any, arguments: Sequence[Array], axes: Sequence[int | None], **rules: Any
) -> tuple[Sequence[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _TWINS.bind(*arguments, **rules)
        return results, [None] * len(results)
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    stacked = [
        batching.bdim_at_front(x, axis, size) for x, axis in zip(arguments, axes, strict=True)
    ]
    results = _TWINS.bind(*stacked, **{name: f and jax.vmap(f) for name, f in rules.items()})
    return results, [0] * len(results)


_TWINS = Primitive("jaxspread_twins")
_TWINS.multiple_results = True
_TWINS.def_impl(_natively)
_TWINS.def_abstract_eval(_twins_types)
mlir.register_lowering(_TWINS, mlir.lower_fun(_in_xla, multiple_results=True))
mlir.register_lowering(_TWINS, mlir.lower_fun(_natively, multiple_results=True), platform="cpu")
ad.primitive_jvps[_TWINS] = _twins_derivative
batching.fancy_primitive_batchers[_TWINS] = _twins_batched


def _push(*arguments: Array, push: Function, **_: Any) -> Sequence[Array]:
    return push(*arguments)


def _transpose(cotangents: Sequence[Any], *arguments: Any, pull: Function, **_: Any) -> list[Any]:
    found = pull(*arguments[:-2], *map(ad.instantiate_zeros, cotangents))
    pairs = zip(found, arguments[-2:], strict=True)
    linear = [x if ad.is_undefined_primal(y) else None for x, y in pairs]
    return [None] * (len(arguments) - 2) + linear


def _tangent_derivative(
    values: Sequence[Array], tangents: Sequence[Any], *, push: Function, **_: Any
) -> tuple[Sequence[Array], Sequence[Array]]:
    return _forward(push, values, tangents)


def _tangent_batched(
    _: Any, arguments: Sequence[Array], axes: Sequence[int | None], **rules: Any
) -> tuple[Sequence[Array], tuple[int | None, ...]]:
    if all(axis is None for axis in axes):
        return _TANGENT.bind(*arguments, **rules), (None, None)
    return jax.vmap(rules["push"], tuple(axes))(*arguments), (0, 0)


# A function that is linear in its last two arguments, and has its own transpose. Unlike a
# custom_vjp, it leaves forward mode and higher derivatives working, through ``push``.
_TANGENT = Primitive("jaxspread_tangent")
_TANGENT.multiple_results = True
_TANGENT.def_impl(_push)
_TANGENT.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_TANGENT, mlir.lower_fun(_push, multiple_results=True))
ad.primitive_transposes[_TANGENT], ad.primitive_jvps[_TANGENT] = _transpose, _tangent_derivative
batching.fancy_primitive_batchers[_TANGENT] = _tangent_batched
