"""Gaps filled with other rows' values, which keeps each column's distribution and nothing more.

That is all that the survey of columns and their straightening need.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..inputs.survey import Survey, Surveyor
from ..runtime.rows import Rows

_DONORS = 1024  # values of each column, evenly spread by weight
# Of a column's deviation. Gaps hide an exact relation from the survey, so this must keep a
# component from collapsing onto it.
_LEAST_ERROR = 1e-3


def scrambled(x: Float[Array, "r k"]) -> UInt32[Array, " k"]:
    """A random-looking number for each row that depends on its values alone.

    So a weight of two is still a repeated row, and neither order nor sharding matters.
    """
    values = jnp.where(jnp.isnan(x), jnp.inf, lax.stop_gradient(x)).astype(jnp.float32)
    salts = np.arange(len(x), dtype=np.uint32)[:, None]
    return _mixed(_mixed(lax.bitcast_convert_type(values, jnp.uint32) + salts).sum(0, jnp.uint32))


def _mixed(bits: UInt32[Array, "*each"]) -> UInt32[Array, "*each"]:
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * np.uint32(0x45D9F3B)
    return bits ^ (bits >> 16)


def hot_deck(rows: Rows) -> Rows:
    if not rows.gaps:
        return rows
    X, gaps = rows.X.T, jnp.isnan(rows.X.T)
    quantiles = (jnp.arange(_DONORS, dtype=X.dtype) + 0.5) / _DONORS

    def donors(column: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, " q"]:
        return rows.with_values(column[:, None]).pick(mass, quantiles)[:, 0]

    pools = jax.vmap(donors)(X, jnp.where(gaps, 0, rows.weights[None]))
    choices = _mixed(scrambled(X)[None] + np.arange(len(X), dtype=np.uint32)[:, None]) % _DONORS
    filled = jnp.where(gaps, jnp.take_along_axis(pools, choices.astype(jnp.int32), 1), X)
    return Rows(filled.T, rows.weights, rows.mesh, rows.axis, labels=rows.labels)


def surveyed(surveyor: Surveyor, rows: Rows, unmixed: bool) -> Survey:
    """A preset's survey, of rows that may have gaps."""
    found = surveyor(hot_deck(rows), unmixed)
    if not rows.gaps or not unmixed:
        return found
    scale, rounding, _ = found.columns
    hidden = rows.total(jnp.where(jnp.isnan(rows.X).any(1), rows.weights, 0).sum()) > 0
    least = jnp.where(hidden & (rounding > 0), _LEAST_ERROR * scale, 0)
    return found._replace(columns=found.columns._replace(rounding=jnp.maximum(rounding, least)))
