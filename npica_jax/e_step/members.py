"""The one record that the E-step hands to the M-step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..config import Config
from ..densities import Table, grid, pooled
from ..runtime.linalg import log_det, project
from ..state import Columns, Component

# With no unmixing, a component keeps a column's density unless it has observed this many values.
_FEWEST_OBSERVED = 1.5


class Members(NamedTuple):
    """A component's rows, weighted by the E-step, and the sums that the E-step took over them.

    The E-step returns these stacked for all components. `for_each` hands them out one at a time,
    which is what the other methods expect.
    """

    rows: Any  # the `Rows`; if missing values are drawn, the component's own completed rows
    responsibilities: Float[Array, "... l"]
    mass: Float[Array, "..."]  # the weighted sum of the responsibilities
    observed: Any  # (r,): the mass of each column's observed values, if missing ones are left out
    error_variances: Float[Array, "... r"]  # the weighted sum of those of cells on point masses
    log_density: Float[Array, "..."]  # the weighted sum of the sources' log densities
    sums: Any  # the sums of the preset's statistic
    # The rest is the same for all components.
    n_rows: Float[Array, ""]  # the sum of their masses
    columns: Columns
    config: Config

    @property
    def is_completed(self) -> bool:
        """Whether each of the stacked components has rows of its own."""
        return self.rows.X.ndim == 3

    def for_each(self, fn: Callable[..., Any], *stacked: Any) -> Any:
        """Call `fn(members, *stacked)` for each component, under `vmap`."""
        names = ["n_rows", "columns", "config", *([] if self.is_completed else ["rows"])]
        shared: Any = {name: getattr(self, name) for name in names}
        removed: Any = dict.fromkeys(shared)
        each = jax.vmap(lambda own, *others: fn(own._replace(**shared), *others))
        return each(self._replace(**removed), *stacked)

    @property
    def unseen(self) -> Any:
        """For each column, whether too few of its values were observed to fit it."""
        return False if self.observed is None else self.observed < _FEWEST_OBSERVED

    @property
    def column_mass(self) -> Float[Array, "*r"]:
        """The mass behind each column. It is one number, unless missing values are left out."""
        return self.mass if self.observed is None else self.observed

    def log_likelihood(self, c: Component, log_density: Float[Array, ""]) -> Float[Array, ""]:
        """Add the log Jacobian, from standardised columns, to the sources' summed log densities."""
        standard = c.to_grid * self.columns.scale[None]
        total = log_density + self.mass * log_det(standard)
        if self.observed is None:
            return total
        return total + (self.observed - self.mass) @ jnp.log(jnp.diagonal(standard))

    def sum(self, c: Component, fn: Callable[..., Any]) -> Any:
        """Add up `fn(v, weights, seen)` over blocks of rows, v (r, k) being where c puts them.

        `seen` marks the observed values with ones if the others are left out, and is None if not.
        """
        to_grid = c.to_grid

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> Any:
            seen = None if self.observed is None else (~jnp.isnan(x)).astype(x.dtype)
            x = x if seen is None else jnp.where(jnp.isnan(x), c.mean[:, None], x)
            return fn(project(to_grid, c.mean, x) + c.origin[:, None], w * p, seen)

        return self.rows.sum(block, self.responsibilities)

    def binned(self, c: Component) -> tuple[Table, Float[Array, ""]]:
        """The sources on their grids, and the summed fall in log density past the ends."""
        bins, drop = self.sum(
            c,
            lambda v, w, seen: grid.bin_rows(
                v, w[None] * (1 if seen is None else seen), self.config.grid_size
            ),
        )
        return pooled(bins, self.config), drop
