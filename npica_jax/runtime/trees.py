"""Small helpers for pytrees."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """One of two pytrees whose leaves agree in shape and type."""
    return jax.tree.map(functools.partial(jax.lax.select, condition), if_true, if_false)


def repeat(tree: T, count: int) -> T:
    """Stack `count` copies of every leaf."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)
