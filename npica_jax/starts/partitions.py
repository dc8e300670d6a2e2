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
    """The contingency table, by weight, of each partition in `labels` with each in `others`."""
    ours, theirs = (_classes(each, m, rows.weights) for each in (labels, others))
    return rows.total(jnp.einsum("ajn,bkn->ajbk", ours * rows.weights[None, None], theirs))


def adjusted_rand(tables: Float[Array, "a m b m"]) -> Float[Array, "a b"]:
    """The adjusted Rand indices of tables from `crossed`. Partitions of one class each agree."""
    n = tables[0, :, 0].sum()

    def together(counts: Array, axes: tuple[int, ...]) -> Array:
        return (counts / n * (counts - 1) / (n - 1)).sum(axes)

    both = together(tables, (1, 3))
    a, b = together(tables[:, :, 0].sum(2), (1,))[:, None], together(tables[0].sum(0), (1,))[None]
    possible = (a + b) / 2 - a * b
    return jnp.where(possible > jnp.finfo(n.dtype).eps, (both - a * b) / possible, 1)


class Voters(NamedTuple):
    """The partitions that vote on how to assign the rows to a reference partition's classes."""

    labels: Int[Array, "voters n"]
    tables: Float[Array, "m voters m"]  # their contingency tables with the reference
    shares: Float[Array, " voters"]  # how much each counts


def vote(voters: Voters) -> Float[Array, "m n"]:
    """Responsibilities for the reference's classes.

    Each voter shares a row out as the reference shares out the voter's class of that row.
    """
    others, tables, shares = voters
    ballots = shares[None, :, None] * tables / (tables.sum(0, keepdims=True) + TINY)
    votes = jnp.einsum("jbk,bkn->jn", ballots, _classes(others, len(tables), shares))
    return votes / (votes.sum(0, keepdims=True) + TINY)
