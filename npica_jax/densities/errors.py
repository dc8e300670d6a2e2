"""How the errors that the default gives to tied cells reach a component's sources.

Errors that were independent between the columns would be correlated between the sources, and
would pull the matrix toward the columns' axes. So each of the component's first sources takes the
variance that the cells' errors give it, and it is these errors that are independent.

The cells' variances are in standard units, and the sources' are in those of the grids.
"""

from jaxtyping import Array, Float

from ..state import Columns, Component


def gains(c: Component, columns: Columns) -> Float[Array, "r r"]:
    """Entry (a, b) is the variance that source a gets from a unit of variance in column b."""
    return _from_first(c, columns) ** 2 @ c.penalty.exposure


def covariance(
    c: Component, columns: Columns, variances: Float[Array, " r"]
) -> Float[Array, "r r"]:
    """The covariance of the sources' errors, if the columns' have these variances."""
    change = _from_first(c, columns)
    return change * (c.penalty.exposure @ variances)[None] @ change.T


def _from_first(c: Component, columns: Columns) -> Float[Array, "r r"]:
    """The matrix from the first sources to the present ones."""
    return c.to_grid * columns.scale[None] @ c.penalty.root
