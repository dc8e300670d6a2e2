"""The outer loops, which serve eager and traced calls alike.

Under a transformation they are `jax.lax`'s. Outside one they are Python's, round programs that are
compiled once and shared by all the loops; Ctrl-C and the progress bar are served between turns.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool

from . import meshes
from .compiling import compiled, is_traced

T = TypeVar("T")


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if is_traced(carry):
        return lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if is_traced(count, carry):
        return lax.fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry


def stacked(body: Callable[[Any], T], count: int) -> T:
    """`body(i)` for each i below `count`, in turn, stacked along a new first axis."""
    if is_traced():
        return lax.map(body, jnp.arange(count))
    results = [jax.device_get(body(i)) for i in range(count)]
    return jax.tree.map(lambda *each: np.stack(each), *results)


def drive(function: Callable[..., T], *arrays: Any, **settings: Any) -> T:
    """Call a function that holds such loops. Under a transformation it becomes one program."""
    if is_traced(arrays):
        return _lanes_in_turn(*arrays, function=function, **settings)
    return function(*arrays, **settings)


@compiled
def _lanes_in_turn(*arrays: Any, function: Callable[..., Any], **settings: Any) -> Any:
    """Under vmap, a lone CPU takes the lanes in turn.

    Side by side, each would wait for the slowest and take every branch, for four times as long.
    """
    whole = functools.partial(function, **settings)
    if not meshes.is_lone_cpu():
        return whole(*arrays)
    lane, constants = jax.closure_convert(whole, *arrays)
    # `sequential_vmap` cannot be differentiated, so derivatives go round it.
    in_turn = jax.custom_jvp(lambda *arguments: sequential_vmap(lane)(*arguments))
    in_turn.defjvp(functools.partial(jax.jvp, lane))
    return in_turn(*arrays, *constants)


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """One of two pytrees whose leaves agree in shape and type."""
    return jax.tree.map(functools.partial(lax.select, condition), if_true, if_false)
