"""The default's penalty on rows that lie on a point mass, such as a detector's floor.

A component could raise the likelihood without bound by closing in on such rows. So each cell on a
point mass is taken to carry an error, and its row is penalised in any component that is narrow
compared with that error. Other rows are not penalised. Errors here are in standard units.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..densities import errors
from ..runtime.linalg import fold
from ..state import Columns, Component, PointMasses, State, components

# A value is on a point mass if it is within the first number of standard deviations, plus the
# second number of float rounding errors. Coordinates in a subspace are computed, so equal ones may
# differ in their last bits.
_NEAR, _ROUNDING = 1e-5, 2


def variances(x: Float[Array, "r k"], masses: PointMasses, columns: Columns) -> Float[Array, "r k"]:
    """The variance of each cell's error beyond rounding. It is zero except on a point mass."""
    reach = _NEAR * columns.scale[None] + _ROUNDING * jnp.finfo(x.dtype).eps * abs(masses.values)
    on = abs(x[None] - masses.values[..., None]) <= reach[..., None]
    return fold(lax.max, jnp.where(on, masses.variances[..., None], 0))


def unit_penalties(c: Component, columns: Columns) -> Float[Array, " r"]:
    """One component's penalty, in nats, for a unit of error variance in each column."""
    return errors.gains(c, columns).sum(0) / 2


def row_penalties(state: State, cells: Float[Array, "r k"]) -> Float[Array, "m k"]:
    """Each component's penalty on each row, given the `variances` of its cells."""
    return jax.vmap(unit_penalties, (0, None))(components(state), state.columns) @ cells


def largest_errors(masses: PointMasses, columns: Columns) -> Float[Array, " r"]:
    """The largest standard deviation that any cell's error has, in each column."""
    return ((columns.rounding / columns.scale) ** 2 + masses.variances.max(0)) ** 0.5
