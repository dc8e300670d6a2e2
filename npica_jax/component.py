"""What the M-step works on: one component's parameters, and its share of the rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .config import Config
from .runtime.linalg import project
from .state import Columns, Densities, Penalty, State

# With no unmixing, a component that has seen fewer of a column's cells leaves its density as it is.
_FEWEST_OBSERVED = 1.5


class Component(NamedTuple):
    """One component of a `State`, or all of them stacked.

    A row x lies on the grids at `to_grid @ (x - mean) + origin`.
    """

    mean: Float[Array, "... r"]
    unmixing: Float[Array, "... r r"]
    bandwidths: Float[Array, "... r"]
    log_density: Float[Array, "... r G"]
    origin: Float[Array, "... r"]
    scale: Float[Array, "... r"]
    step_size: Float[Array, "..."]
    penalty: Penalty

    @property
    def to_grid(self) -> Float[Array, "... r r"]:
        return self.unmixing / self.scale[..., None]

    def recentred(self, mean: Float[Array, " r"]) -> "Component":
        """The same density, described about another point."""
        return self._replace(mean=mean, origin=self.origin + self.to_grid @ (mean - self.mean))


def components(state: State) -> Component:
    step_size, penalty, *_ = state.solver
    return Component(
        state.means, state.unmixing, state.bandwidths, *state.densities, step_size, penalty
    )


def with_components(state: State, c: Component) -> State:
    return dataclasses.replace(
        state,
        means=c.mean,
        unmixing=c.unmixing,
        bandwidths=c.bandwidths,
        densities=Densities(c.log_density, c.origin, c.scale),
        solver=state.solver._replace(step_size=c.step_size, penalty=c.penalty),
    )


class Members(NamedTuple):
    """The rows as the E-step has weighted them for one component."""

    rows: Any  # `Rows`: where gaps are drawn, each row several times over
    responsibilities: Float[Array, " l"]
    mass: Float[Array, ""]  # their weighted sum
    n_rows: Float[Array, ""]  # and that over all components
    observed: Any  # (r,): the mass behind each column, where gaps are left out
    columns: Columns
    config: Config

    @property
    def unseen(self) -> Any:
        """For each column, whether too few of its cells were observed to fit it."""
        return False if self.observed is None else self.observed < _FEWEST_OBSERVED

    def sum(self, c: Component, fn: Callable[..., Any]) -> Any:
        """Add up `fn(v, weights, seen)` over blocks of rows, v (r, k) being where c puts them.

        `seen` is None, or zero at each gap that is left out and otherwise one.
        """
        to_grid = c.to_grid

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> Any:
            seen = None if self.observed is None else (~jnp.isnan(x)).astype(x.dtype)
            x = x if seen is None else jnp.where(jnp.isnan(x), c.mean[:, None], x)
            return fn(project(to_grid, c.mean, x) + c.origin[:, None], w * p, seen)

        return self.rows.sum(block, self.responsibilities)
