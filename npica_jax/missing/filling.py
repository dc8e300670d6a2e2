"""Filling in missing values for the start.

The columns' statistics and the search for clusters need complete rows, so for them each missing
value is taken from another row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algorithm.whitening import Spread
from ..inputs.column_stats import Describe
from ..runtime.rows import Rows
from ..state import ColumnStats, State
from .draws import mixed, scrambled

_DONORS = 1024  # values are borrowed from this many rows, evenly spread by weight
# Missing values hide an exact relation between columns. So each column is given an error of this
# many standard deviations, which keeps a component from collapsing onto such a relation.
_HIDDEN_ERROR = 1e-3


def described(rows: Rows, describe: Describe, unmixed: bool) -> ColumnStats:
    """A preset's column statistics, for rows that may have missing values."""
    found = describe(filled(rows), unmixed)
    if not rows.max_missing or not unmixed:
        return found
    scale, rounding, _ = found.columns
    least = _hidden_errors(rows, rounding) * scale
    return found._replace(columns=found.columns._replace(rounding=jnp.maximum(rounding, least)))


def _hidden_errors(rows: Rows, rounding: Float[Array, " r"]) -> Float[Array, " r"]:
    """In standard units. A preset that allows for no rounding has none."""
    return jnp.where(rows.any_lack(1) & (rounding > 0), _HIDDEN_ERROR, jnp.zeros_like(rounding))


def with_hidden_errors(rows: Rows, spread: Spread, state: State) -> Spread:
    """Completions keep a relation exactly, and the tightest component would take all the rows."""
    roots = spread.transform * _hidden_errors(rows, state.columns.rounding)[None, None]
    return spread._replace(covariance=spread.covariance + roots @ roots.mT)


def filled(rows: Rows) -> Rows:
    """Fill each missing value with a random observed value of its column."""
    if not rows.max_missing:
        return rows
    X, missing = rows.X.T, jnp.isnan(rows.X.T)

    def donors(column: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, " q"]:
        return rows.with_values(column[:, None]).spread(mass, _DONORS)[:, 0]

    pools = jax.vmap(donors)(X, jnp.where(missing, 0, rows.weights[None]))
    choices = mixed(scrambled(X)[None] + np.arange(len(X), dtype=np.uint32)[:, None]) % _DONORS
    filled = jnp.where(missing, jnp.take_along_axis(pools, choices.astype(jnp.int32), 1), X)
    return Rows(filled.T, rows.weights, rows.mesh, rows.axis, labels=rows.labels)


def from_neighbours(rows: Rows, missing: Bool[Array, "n r"]) -> tuple[Rows, Float[Array, " r"]]:
    """Refill each missing value of standardised rows from the nearest row that has that value.

    A mostly missing column gets few distinct imputed values, which would look like clusters. So
    this also returns an error for each column, to smooth them over.
    """
    X, w = jnp.where(missing, jnp.nan, rows.X), rows.weights
    donors = rows.with_values(X).spread(w, _DONORS).T
    seen, given = ((~jnp.isnan(a)).astype(w.dtype) for a in (X, donors))
    x, y = jnp.nan_to_num(X), jnp.nan_to_num(donors)
    squares, shared = x**2 @ given - 2 * x @ y + seen @ y**2, seen @ given
    distances = (squares + 1) / (shared + 0.5)  # a few shared columns say little

    def column(values: Float[Array, " q"]) -> Float[Array, " n"]:
        return values[jnp.where(jnp.isnan(values)[None], jnp.inf, distances).argmin(1)]

    nearest = lax.map(column, donors).T
    usable = missing & ~jnp.isnan(nearest) & (~missing).any(1, keepdims=True)
    missed = 1 - jnp.divide(*rows.total((w @ seen, w.sum())))
    return rows.with_values(jnp.where(usable, nearest, rows.X)), missed**2
