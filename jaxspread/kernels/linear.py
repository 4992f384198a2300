"""Gives a native call the derivatives of its XLA twin, or a native one for reverse mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[..., Any]


def native_on_cpu(
    native: Function, xla: Function, *arguments: Any, pull: Function | None = None
) -> Any:
    """Evaluate ``native`` on a CPU and ``xla`` elsewhere; differentiate ``xla`` everywhere.

    With ``pull``, only the first two arguments have derivatives, and there are two results.
    ``pull(*arguments, *cotangents)`` is then the reverse mode on a CPU.
    """

    @jax.custom_jvp
    def call(*values: Any) -> Any:
        return jax.lax.platform_dependent(*values, cpu=native, default=xla)

    def push_in_xla(*both: Any) -> Any:
        return jax.jvp(lambda *x: xla(*x, *both[2:-2]), both[:2], both[-2:])[1]

    def pull_in_xla(*both: Any) -> Any:
        return jax.vjp(lambda *x: xla(*x, *both[2:-2]), *both[:2])[1](both[-2:])

    @call.defjvp
    def _(values: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        results = call(*values)
        if pull is None:
            return results, jax.jvp(xla, values, tangents)[1]
        rules = {"push": push_in_xla, "pull": functools.partial(native_on_cpu, pull, pull_in_xla)}
        types = tuple(map(jax.typeof, results))
        return results, tuple(_TANGENT.bind(*values, *tangents[:2], types=types, **rules))

    return call(*arguments)


# A function that is linear in its last two arguments, and has its own transpose. Unlike a
# custom_vjp, it leaves forward mode and higher derivatives working, through ``push``.
_TANGENT = Primitive("jaxspread_tangent")
_TANGENT.multiple_results = True


def _evaluate(*arguments: Any, push: Function, **_: Any) -> Any:
    return push(*arguments)


def _transpose(cotangents: Any, *arguments: Any, pull: Function, **_: Any) -> list[Any]:
    found = pull(*arguments[:-2], *map(ad.instantiate_zeros, cotangents))
    linear = [
        x if ad.is_undefined_primal(y) else None for x, y in zip(found, arguments[-2:], strict=True)
    ]
    return [None] * (len(arguments) - 2) + linear


def _derivative(values: Any, tangents: Any, *, push: Function, **_: Any) -> Any:
    return jax.jvp(push, tuple(values), tuple(map(ad.instantiate_zeros, tangents)))


def _batched(_: Any, arguments: Any, axes: Any, **rules: Any) -> Any:
    if all(axis is None for axis in axes):
        return _TANGENT.bind(*arguments, **rules), (None, None)
    return jax.vmap(rules["push"], tuple(axes))(*arguments), (0, 0)


_TANGENT.def_impl(_evaluate)
_TANGENT.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_TANGENT, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_TANGENT], ad.primitive_jvps[_TANGENT] = _transpose, _derivative
batching.fancy_primitive_batchers[_TANGENT] = _batched
