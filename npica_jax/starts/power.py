"""Power transforms, which take out a column's skew. Ellipsoids then often fit far better."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.linalg import TINY
from ..runtime.rows import Rows

# A column may become log(d + c), d being the distance from its short end. These are the choices of
# c, in units of the mean of d: from nearly a logarithm to nearly no change.
_SHIFTS = (0.07, 0.2, 0.7, 2.5)


class Transformed(NamedTuple):
    columns: Float[Array, "n r"]  # standardised
    log_jacobians: Float[Array, " r"]  # their means over the rows


def transform(rows: Rows, errors: Float[Array, " r"]) -> Transformed:
    """Transform each standardised column as best suits a Gaussian, which may be not at all.

    The result depends on neither the column's units nor its origin.
    """
    z, shares = rows.X, rows.weights / rows.mass()

    def mean(values: Float[Array, "... n r"]) -> Float[Array, "... r"]:
        return rows.total(shares @ values)

    z = jnp.where(mean(z**3)[None] < 0, -z, z)
    end = rows.least(jnp.where(shares[:, None] > 0, z, jnp.inf))
    # The mean of z is zero, so that of d is -end. The errors keep a point mass closed.
    shifts = jnp.outer(jnp.asarray(_SHIFTS, z.dtype), jnp.abs(end)) + errors[None]
    logs = jnp.log(jnp.maximum(z - end[None], 0)[None] + shifts[:, None] + TINY)
    centres = mean(logs)
    spreads = jnp.sqrt(mean((logs - centres[:, None]) ** 2) + TINY)
    gains = jnp.where(end[None] < 0, -jnp.log(spreads) - centres, 0)
    best = jnp.arange(len(_SHIFTS))[:, None] == gains.argmax(0)[None]
    chosen = jnp.where(best[:, None], (logs - centres[:, None]) / spreads[:, None], 0).sum(0)
    gain = jnp.maximum(gains.max(0), 0)
    return Transformed(jnp.where(gain[None] > 0, chosen, z), gain)
