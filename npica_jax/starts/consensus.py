"""Comparing partitions of the rows, and voting among them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..runtime.linalg import TINY
from ..runtime.rows import Rows

_LEAST_ROOM = 1e-4  # two partitions with one class each leave no room to agree


def crossed(
    rows: Rows, labels: Int[Array, " n"], others: Int[Array, "k n"], m: int
) -> Float[Array, "k m m"]:
    """The share of the rows in each class of each other partition and each class of this one."""
    cells = m * others + labels[None]
    tables = rows.total(jax.vmap(lambda c: jax.ops.segment_sum(rows.weights, c, m * m))(cells))
    return tables.reshape(-1, m, m) / tables[0].sum()


def adjusted_rand(tables: Float[Array, "k m m"]) -> Float[Array, " k"]:
    """From `crossed`, in the limit of many rows."""
    both, a, b = (tables**2).sum((1, 2)), *((tables.sum(k) ** 2).sum(1) for k in (1, 2))
    return (both - a * b) / jnp.maximum((a + b) / 2 - a * b, _LEAST_ROOM)


def vote(
    tables: Float[Array, "k m m"], others: Int[Array, "k n"], shares: Float[Array, " k"]
) -> Float[Array, "m n"]:
    """Memberships in one partition's classes. Each voter places a row where its classmates lie."""
    ballots = shares[:, None, None] * tables / (tables.sum(2, keepdims=True) + TINY)
    return jax.vmap(lambda ballot, labels: ballot[labels])(ballots, others).sum(0).T
