"""`jax.lax`'s loops and branches, made to pass the checks of a user's `jax.shard_map`.

There an array's type says along which axes of the mesh its value varies, and a loop may not change
the type of what it carries. So within a compiled function everything that is carried, constants
too, is marked as varying along all the axes that the function's arguments do. The mark costs
nothing, and outside `shard_map` there is none.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

T = TypeVar("T")

_AXES: contextvars.ContextVar[frozenset] = contextvars.ContextVar("axes", default=frozenset())


def varying_together(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that may hold the loops and branches below."""
    token = _AXES.set(frozenset().union(*map(_axes, jax.tree.leaves(arguments))))
    try:
        return function(*_varying(arguments))
    finally:
        _AXES.reset(token)


def _axes(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying


def _varying(tree: T) -> T:
    if not (axes := _AXES.get()):
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    return lax.while_loop(going, lambda carry: _varying(body(carry)), _varying(first))


def fori_loop(count: Any, body: Callable[[Any, T], T], first: T) -> T:
    zero = 0 if isinstance(count, int) else lax.full_like(count, 0)
    return lax.fori_loop(zero, count, lambda i, carry: _varying(body(i, carry)), _varying(first))


def scan(body: Callable[[T], tuple[T, Any]], first: T, count: int) -> tuple[T, Any]:
    return lax.scan(lambda carry, _: _varying(body(carry)), _varying(first), length=count)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return lax.cond(condition, lambda: _varying(if_true()), lambda: _varying(if_false()))


def on_target(*arrays: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Let the device that a program is compiled for choose between two ways to the same result.

    A process with no accelerator skips tracing the second, which would slow its first calls.
    """
    if jax.default_backend() == "cpu":
        return cpu(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=default)


def foreign(function: Callable[[Any], Any], array: Any) -> list[Any]:
    """Call another library's function, whose own loops would fail the checks.

    It is traced for an array that does not vary, and its outputs are marked afterwards.
    """
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(array.shape, array.dtype))
    return _varying(jaxpr_as_fun(program)(array))
