"""Loops that are JAX's under a transformation and Python's outside one.

An eager call so returns to Python between compiled programs, to serve Ctrl-C and a progress bar.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def do_while(body: Callable[[Any, T | None], T], going: Callable[[Any, T], Any], traced: bool) -> T:
    """Call `body(i, last)` for i = 0, 1, ... for as long as `going(i, last)`, and at least once.

    The first `last` is None, or if traced, zeros.
    """
    if not traced:
        i, last = np.int32(1), body(np.int32(0), None)
        while going(i, last):
            i, last = i + np.int32(1), body(i, last)
        return last
    shapes = jax.eval_shape(lambda: body(np.int32(0), None))
    zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)  # constants need no kernels
    return lax.while_loop(
        lambda loop: (loop[0] == 0) | going(*loop),
        lambda loop: (loop[0] + 1, body(*loop)),
        (jnp.int32(0), zeros),
    )[1]


def stacked(body: Callable[[Any], T], count: int, traced: bool) -> T:
    """`body(i)` for each i below `count`, in turn, stacked along a new first axis."""
    indices = np.arange(count, dtype=np.int32)
    if traced:
        return lax.map(body, indices)
    return jax.tree.map(lambda *each: np.stack(each), *(jax.device_get(body(i)) for i in indices))


def either(condition: Any, yes: Callable[[], T], no: Callable[[], T], traced: bool) -> T:
    return lax.cond(condition, yes, no) if traced else yes() if condition else no()
