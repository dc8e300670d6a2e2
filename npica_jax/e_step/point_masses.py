"""What the default charges a row for lying on a point mass, such as a detector's floor.

A component could gain without bound by closing in on such rows. So each cell on a point mass is
taken to carry an error, and its row pays for being narrow beside that. Other rows pay nothing.
Errors here are in standard units.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..runtime.linalg import fold
from ..state import Columns, PointMasses, State

# A value is on a point mass within this many deviations of its column, and this many rounding
# errors. Coordinates in a subspace are computed, and so are not always equal to the last bit.
_NEAR, _ROUNDING = 1e-5, 2


def variances(x: Float[Array, "r k"], masses: PointMasses, columns: Columns) -> Float[Array, "r k"]:
    """Of each cell's error beyond its column's rounding: zero, unless it is on a point mass."""
    reach = _NEAR * columns.scale[None] + _ROUNDING * jnp.finfo(x.dtype).eps * abs(masses.values)
    on = abs(x[None] - masses.values[..., None]) <= reach[..., None]
    return fold(lax.max, jnp.where(on, masses.variances[..., None], 0))


def prices(to_grid: Float[Array, "r r"], columns: Columns) -> Float[Array, " r"]:
    """The nats that a component charges for a unit of error variance in each column."""
    standard = jnp.where(columns.active[:, None], to_grid * columns.scale[None], 0)
    return (standard**2).sum(0) / 2


def charges(state: State, errors: Float[Array, "r k"]) -> Float[Array, "m k"]:
    """What each component charges each row, whose cells have these `variances`."""
    each = jax.vmap(prices, (0, None))(state.to_grid, state.columns)
    return each @ errors


def largest_errors(masses: PointMasses, columns: Columns) -> Float[Array, " r"]:
    """The greatest deviation that the error of any cell in each column has."""
    return ((columns.rounding / columns.scale) ** 2 + masses.variances.max(0)) ** 0.5
