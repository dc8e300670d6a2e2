"""One component on its way through Steps 3 and 4.

A rule for either step is a function from a `Component` to a `Component`. It sees one component
only: `renew_all` vmaps it over all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .config import Config
from .runtime.linalg import project
from .runtime.rows import Rows
from .state import Columns, Densities, Penalty, State

# With no unmixing, a component that has seen fewer of a column's cells leaves its density as it is.
FEWEST_OBSERVED = 1.5


class Spread(NamedTuple):
    """Step 3a's result, for one component or stacked for all."""

    mass: Float[Array, "..."]
    means: Float[Array, "... r"]
    covariances: Float[Array, "... r r"]  # in the coordinates that the moments were taken in
    transforms: Float[Array, "... r r"]  # from standardised columns to those coordinates
    inverses: Float[Array, "... r r"]


class Expected(NamedTuple):
    """Step 1's result, for one component or stacked for all."""

    memberships: Float[Array, "... l"]  # of the rows, or of `completed`
    marginals: Float[Array, "... r G"]  # the log tables that it read
    fit: Float[Array, "..."]  # their values at the rows' sources, summed by membership
    completed: Any = None  # (..., l, r): where gaps are drawn, the rows several times over
    observed: Any = None  # (..., r): where they are left out, the mass behind each column


class Frame(NamedTuple):
    """Coordinates on the grids: x lies at `to_grid @ (x - mean) + origin`."""

    mean: Float[Array, " r"]
    origin: Float[Array, " r"]
    to_grid: Float[Array, "r r"]
    from_grid: Float[Array, "r r"]

    @property
    def centre(self) -> Float[Array, " r"]:
        return self.mean - self.from_grid @ self.origin


class Component(NamedTuple):
    # What Steps 1 to 3a have settled.
    rows: Rows
    config: Config
    columns: Columns
    memberships: Float[Array, " n"]
    mass: Float[Array, ""]  # their weighted sum
    n_rows: Float[Array, ""]  # and that over all components
    observed: Any  # as in `Expected`
    mean: Float[Array, " r"]
    covariance: Float[Array, "r r"]  # in the coordinates `previous`
    previous: Frame
    # What the rules renew, each from its last value. x lies on the grids at
    # `to_grid @ (x - centre) + offset`, and these two begin at the new mean and zero.
    centre: Float[Array, " r"]
    offset: Float[Array, " r"]
    unmixing: Float[Array, "r r"]
    scale: Float[Array, " r"]  # source units per grid unit
    bandwidths: Float[Array, " r"]
    log_density: Float[Array, "r G"]
    marginals: Float[Array, "r G"]  # as in `Expected`
    fit: Float[Array, ""]
    step_size: Float[Array, ""]
    penalty: Penalty
    # The sources on their grids, which Step 3c leaves for Step 4.
    bins: Float[Array, "r G"]
    singular: Bool[Array, ""]

    @property
    def to_grid(self) -> Float[Array, "r r"]:
        return self.unmixing / self.scale[:, None]

    def placer(self) -> Callable[[Float[Array, "r k"]], tuple[Float[Array, "r k"], Any]]:
        """From a block to its places on the grids, and zeros for gaps that are left out, if any."""
        to_grid = self.to_grid

        def place(x: Float[Array, "r k"]) -> tuple[Float[Array, "r k"], Any]:
            seen = None if self.observed is None else (~jnp.isnan(x)).astype(x.dtype)
            x = x if seen is None else jnp.where(jnp.isnan(x), self.mean[:, None], x)
            return project(to_grid, self.centre, x) + self.offset[:, None], seen

        return place


class _Renewed(NamedTuple):
    means: Float[Array, "... r"]
    unmixing: Float[Array, "... r r"]
    bandwidths: Float[Array, "... r"]
    densities: Densities
    step_size: Float[Array, "..."]
    penalty: Penalty


Rule = Callable[[Component], Component]


def unchanged(component: Component) -> Component:
    return component


def chain(*rules: Rule) -> Rule:
    """One rule after another."""
    return lambda component: functools.reduce(lambda c, rule: rule(c), rules, component)


def completed_rows(rows: Rows, X: Any) -> Any:
    return Rows(X, jnp.tile(rows.weights, len(X) // len(rows.X)), rows.mesh, rows.axis)


def renew_all(
    rule: Rule,
    rows: Rows,
    old: State,
    expected: Expected,
    spread: Spread,
) -> tuple[State, Bool[Array, ""]]:
    """Apply `rule` to every component. Returns the new state, and whether any is singular."""
    n_rows = spread.mass.sum()

    def one(expected: Expected, spread: Spread, last: _Renewed) -> tuple[_Renewed, Bool[Array, ""]]:
        log_density, origin, scale = last.densities
        from_grid = old.columns.scale[:, None] * spread.inverses
        c = Component(
            rows=rows if expected.completed is None else completed_rows(rows, expected.completed),
            config=old.config,
            columns=old.columns,
            memberships=expected.memberships,
            mass=spread.mass,
            n_rows=n_rows,
            observed=expected.observed,
            mean=spread.means,
            covariance=spread.covariances,
            previous=Frame(last.means, origin, last.unmixing / scale[:, None], from_grid),
            centre=spread.means,
            offset=jnp.zeros_like(origin),
            unmixing=last.unmixing,
            scale=scale,
            bandwidths=last.bandwidths,
            log_density=log_density,
            marginals=expected.marginals,
            fit=expected.fit,
            step_size=last.step_size,
            penalty=last.penalty,
            bins=jnp.zeros_like(log_density),
            singular=jnp.bool_(False),
        )
        c = rule(c)
        origin = c.offset if c.centre is c.mean else c.to_grid @ (c.mean - c.centre) + c.offset
        densities = Densities(c.log_density, origin, c.scale)
        return _Renewed(
            c.mean, c.unmixing, c.bandwidths, densities, c.step_size, c.penalty
        ), c.singular

    step_size, penalty, _ = old.solver
    last = _Renewed(old.means, old.unmixing, old.bandwidths, old.densities, step_size, penalty)
    new, singular = jax.vmap(one)(expected, spread, last)
    return dataclasses.replace(
        old,
        means=new.means,
        unmixing=new.unmixing,
        bandwidths=new.bandwidths,
        densities=new.densities,
        solver=old.solver._replace(step_size=new.step_size, penalty=new.penalty),
    ), singular.any()
