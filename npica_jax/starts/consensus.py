"""Comparing partitions of the rows, and voting among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..runtime.linalg import TINY
from ..runtime.rows import Rows


def _classes(labels: Int[Array, "each n"], m: int, like: Array) -> Float[Array, "each m n"]:
    return jax.nn.one_hot(labels, m, dtype=like.dtype, axis=1)


def crossed(
    rows: Rows, labels: Int[Array, "a n"], others: Int[Array, "b n"], m: int
) -> Float[Array, "a m b m"]:
    """The weight of the rows in each class of each partition and each class of each other."""
    ours, theirs = (_classes(each, m, rows.weights) for each in (labels, others))
    return rows.total(jnp.einsum("ajn,bkn->ajbk", ours * rows.weights[None, None], theirs))


def adjusted_rand(tables: Float[Array, "a m b m"]) -> Float[Array, "a b"]:
    """From `crossed`. Two partitions of one class each agree."""
    n = tables[0, :, 0].sum()

    def together(counts: Array, axes: tuple[int, ...]) -> Array:
        return (counts / n * (counts - 1) / (n - 1)).sum(axes)

    both = together(tables, (1, 3))
    a, b = together(tables[:, :, 0].sum(2), (1,))[:, None], together(tables[0].sum(0), (1,))[None]
    room = (a + b) / 2 - a * b
    return jnp.where(room > jnp.finfo(n.dtype).eps, (both - a * b) / room, 1)


class Voters(NamedTuple):
    """Other partitions, beside one's own."""

    labels: Int[Array, "voters n"]
    tables: Float[Array, "m voters m"]  # from `crossed`
    shares: Float[Array, " voters"]  # how much each counts


def vote(voters: Voters) -> Float[Array, "m n"]:
    """Responsibilities of one's own classes. Each voter puts a row where its classmates lie."""
    others, tables, shares = voters
    ballots = shares[None, :, None] * tables / (tables.sum(0, keepdims=True) + TINY)
    votes = jnp.einsum("jbk,bkn->jn", ballots, _classes(others, len(tables), shares))
    return votes / (votes.sum(0, keepdims=True) + TINY)
