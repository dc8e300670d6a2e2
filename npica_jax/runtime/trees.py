"""Small helpers for pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def repeat(tree: T, count: int) -> T:
    """Stack `count` copies of every leaf."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)
