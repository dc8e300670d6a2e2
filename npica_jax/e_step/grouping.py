"""Rows grouped by their number of missing values.

Drawing missing values costs every row of a block as much as its least complete row. With groups, a
few very incomplete rows do not slow the others down.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..runtime.rows import Rows


def split(rows: Rows, per_row: Any = None) -> list[tuple[Rows, Any]]:
    """Each group's rows, with its part of some arrays whose first axis is the rows."""
    whole, found = (dataclasses.replace(rows, groups=()), per_row), []
    for (most, _), index in zip(rows.groups, _indices(rows), strict=True):
        group, own = jax.tree.map(lambda a, i=index: a.at[i].get(mode="fill", fill_value=0), whole)
        found.append((dataclasses.replace(group, max_missing=most, draws_missing=most > 0), own))
    return found or [whole]


def joined(rows: Rows, outputs: list[Any]) -> Any:
    """Put the groups' outputs, whose last axis is the rows, back in the order of the rows."""
    if not rows.groups:
        return outputs[0]
    index = jnp.concatenate(_indices(rows))

    def join(*parts: Array) -> Array:
        empty = jnp.zeros((*parts[0].shape[:-1], len(rows.X)), parts[0].dtype)
        return empty.at[..., index].set(jnp.concatenate(parts, -1), mode="drop")

    return jax.tree.map(join, *outputs)


def _indices(rows: Rows) -> list[Array]:
    """The indices of each group's rows. Its spare places point past the end."""
    counts, fewest, found = jnp.isnan(rows.X).sum(1), 0, []
    for most, length in rows.groups:
        mine = (fewest <= counts) & (counts <= most)
        found.append(jnp.flatnonzero(mine, size=length, fill_value=len(counts)))
        fewest = most + 1
    return found
