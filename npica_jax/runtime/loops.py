"""The outer loops, which serve both eager and traced calls.

Under a JAX transformation they are `jax.lax` loops. Otherwise they are Python loops around compiled
programs that they all share, so Ctrl-C and the progress bar work between iterations.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool

from . import control, meshes
from .compiling import compiled, is_traced

T = TypeVar("T")


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if is_traced(carry):
        return control.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if is_traced(count, carry):
        return control.fori_loop(count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return control.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def counts(tree: T) -> T:
    """Fetch concrete numbers that steer a loop to the host, where using them compiles nothing."""
    return tree if is_traced(tree) else jax.device_get(tree)


def scan(body: Callable[[T], tuple[T, Any]], carry: T, count: int) -> tuple[T, Any]:
    if is_traced(carry):
        return control.scan(body, carry, count)
    outputs = []
    for _ in range(count):
        carry, output = body(carry)
        outputs.append(jax.device_get(output))
    return carry, jax.tree.map(lambda *each: np.stack(each), *outputs)


def stacked(body: Callable[[Any], T], count: int) -> T:
    """`body(i)` for each i below `count`, in turn, stacked along a new first axis."""
    return scan(lambda i: (i + 1, body(i)), 0, count)[1]


def drive(function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
    """Call a function of `Rows` that contains such loops. If traced, it becomes one program."""
    if is_traced(arrays):
        return _sequential_under_vmap(*arrays, function=function, **settings)
    return function(*arrays, **settings)


@compiled
def _sequential_under_vmap(*arrays: Any, function: Callable[..., Any], **settings: Any) -> Any:
    """Call the function so that, under vmap, a CPU runs the batch one member at a time.

    If the batch were vectorised, each member would wait for the slowest and take every branch,
    which takes four times as long. It does stay vectorised if XLA may shard it over a mesh, since
    otherwise one device would get it all.
    """
    whole = functools.partial(function, **settings)
    if meshes.may_shard_batch(arrays[0], arrays):
        return whole(*arrays)
    # Whatever a user's rule closes over becomes an argument, since it may be vmapped too.
    program, shapes = jax.make_jaxpr(whole, return_shape=True)(*arrays)

    def one(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))(*leaves)

    # `sequential_vmap` cannot be differentiated, so derivatives bypass it.
    in_turn = jax.custom_jvp(lambda *arguments: sequential_vmap(one)(*arguments))
    in_turn.defjvp(functools.partial(jax.jvp, one))
    outputs = control.on_target(program.consts, jax.tree.leaves(arrays), cpu=in_turn, default=one)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """One of two pytrees whose leaves agree in shape and type."""
    return jax.tree.map(functools.partial(lax.select, condition), if_true, if_false)
