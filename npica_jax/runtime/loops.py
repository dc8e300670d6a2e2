"""The library's loops and branches, which serve both eager and traced calls.

Outside any JAX transformation they are Python's, around compiled programs that they all share. So
Ctrl-C and the progress bar work between iterations.

Otherwise they are `jax.lax`'s, made to pass the checks of a user's `jax.shard_map`. There an
array's type says along which axes of the mesh its value varies, and a loop may not change the type
of what it carries. So within a compiled function everything that is carried, constants too, is
marked as varying along all the axes that the function's arguments do. The mark costs nothing, and
outside `shard_map` there is none.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool

T = TypeVar("T")

_AXES: contextvars.ContextVar[frozenset] = contextvars.ContextVar("axes", default=frozenset())


def is_traced(*trees: Any) -> bool:
    """Whether the caller is inside a JAX transformation."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return True
    # Inside jit even a new constant is a tracer, which catches calls on closed-over data.
    return isinstance(lax.full((), 0), jax.core.Tracer)


def inspectable(array: Any) -> bool:
    """Whether this process can read all of the array's values now."""
    return not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if is_traced(carry):
        return lax.while_loop(going, lambda last: _varying(body(last)), _varying(carry))
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if is_traced(count, carry):
        zero = 0 if isinstance(count, int) else lax.full_like(count, 0)
        return lax.fori_loop(zero, count, lambda i, last: _varying(body(i, last)), _varying(carry))
    for i in range(count):
        carry = body(i, carry)
    return carry


def scan(body: Callable[[T], tuple[T, Any]], carry: T, count: int) -> tuple[T, Any]:
    if is_traced(carry):
        return lax.scan(lambda last, _: _varying(body(last)), _varying(carry), length=count)
    outputs = []
    for _ in range(count):
        carry, output = body(carry)
        outputs.append(jax.device_get(output))
    return carry, jax.tree.map(lambda *each: np.stack(each), *outputs)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return lax.cond(condition, lambda: _varying(if_true()), lambda: _varying(if_false()))
    return if_true() if condition else if_false()


def stacked(body: Callable[[Any], T], count: int) -> T:
    """`body(i)` for each i below `count`, in turn, stacked along a new first axis."""
    return scan(lambda i: (i + 1, body(i)), 0, count)[1]


def counts(tree: T) -> T:
    """Fetch concrete numbers that steer a loop to the host, where using them compiles nothing."""
    return tree if is_traced(tree) else jax.device_get(tree)


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """One of two pytrees whose leaves agree in shape and type."""
    return jax.tree.map(functools.partial(lax.select, condition), if_true, if_false)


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
