"""Gaps filled with other rows' values, for the survey of columns and for the start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..e_step.draws import mixed, scrambled
from ..runtime.rows import Rows

_DONORS = 1024  # values of each column, evenly spread by weight


def filled(rows: Rows) -> Rows:
    """At random, which keeps each column's distribution and nothing more."""
    if not rows.gaps:
        return rows
    X, gaps = rows.X.T, jnp.isnan(rows.X.T)
    quantiles = (jnp.arange(_DONORS, dtype=X.dtype) + 0.5) / _DONORS

    def donors(column: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, " q"]:
        return rows.with_values(column[:, None]).pick(mass, quantiles)[:, 0]

    pools = jax.vmap(donors)(X, jnp.where(gaps, 0, rows.weights[None]))
    choices = mixed(scrambled(X)[None] + np.arange(len(X), dtype=np.uint32)[:, None]) % _DONORS
    filled = jnp.where(gaps, jnp.take_along_axis(pools, choices.astype(jnp.int32), 1), X)
    return Rows(filled.T, rows.weights, rows.mesh, rows.axis, labels=rows.labels)


def from_neighbours(rows: Rows, gaps: Bool[Array, "n r"]) -> tuple[Rows, Float[Array, " r"]]:
    """Standardised rows, each gap filled anew from the nearest row that has a value there.

    A column that is seldom seen so takes few values, which would pass for clusters. The errors
    that come with the rows blur it.
    """
    X, w = jnp.where(gaps, jnp.nan, rows.X), rows.weights
    donors = rows.with_values(X).pick(w, (jnp.arange(_DONORS, dtype=w.dtype) + 0.5) / _DONORS).T
    seen, given = ((~jnp.isnan(a)).astype(w.dtype) for a in (X, donors))
    x, y = jnp.nan_to_num(X), jnp.nan_to_num(donors)
    squares, shared = x**2 @ given - 2 * x @ y + seen @ y**2, seen @ given
    distances = (squares + 1) / (shared + 0.5)  # a few shared columns say little

    def column(values: Float[Array, " q"]) -> Float[Array, " n"]:
        return values[jnp.where(jnp.isnan(values)[None], jnp.inf, distances).argmin(1)]

    nearest = lax.map(column, donors).T
    usable = gaps & ~jnp.isnan(nearest) & (~gaps).any(1, keepdims=True)
    missed = 1 - jnp.divide(*rows.total((w @ seen, w.sum())))
    return rows.with_values(jnp.where(usable, nearest, rows.X)), missed**2
