"""Each column's mean and variance, in any units, and the limit beyond which a row is an outlier."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..constants import OUTLIER_DISTANCE, OUTLIER_SHARE
from ..runtime.rows import Rows


class WithinRange(NamedTuple):
    """The moments of z = (x - middle) / radius, whose squares no offset or unit can spoil."""

    middle: Float[Array, " r"]
    radius: Float[Array, " r"]  # half the column's range
    n_rows: Float[Array, ""]
    total: Float[Array, " r"]  # the weighted sum of z
    variance: Float[Array, " r"]  # of z; rounding may leave it slightly negative


def within_range(rows: Rows) -> WithinRange:
    low, high = rows.ranges()
    middle, radius = low / 2 + high / 2, high / 2 - low / 2
    unit = jnp.where(radius > 0, radius, 1)

    def powers(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
        z = jnp.clip((x - middle[:, None]) / unit[:, None], -2, 2)  # for rows of weight zero
        return w.sum(), z @ w, (z * z) @ w

    n, first, second = rows.sum(powers)
    return WithinRange(middle, radius, n, first, second / n - (first / n) ** 2)


def outlier_limit(n_rows: Float[Array, ""], least: Any = OUTLIER_DISTANCE**2) -> Float[Array, ""]:
    """A row is a gross outlier if its squared distance is this many times the mean of them all."""
    return jnp.maximum(OUTLIER_SHARE * n_rows, least)
