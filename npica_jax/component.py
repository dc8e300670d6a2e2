"""One component on its way through Steps 3 and 4.

A rule for either step is a function from a `Component` to a `Component`. It sees one component
only: `renew_all` vmaps it over all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .config import Config
from .runtime.rows import Rows
from .state import Columns, Densities, Penalty, State


class Spread(NamedTuple):
    """Step 3a's result, for one component or stacked for all."""

    mass: Float[Array, "..."]
    means: Float[Array, "... r"]
    covariances: Float[Array, "... r r"]  # in the coordinates that the moments were taken in
    transforms: Float[Array, "... r r"]  # from standardised columns to those coordinates
    inverses: Float[Array, "... r r"]


class Expected(NamedTuple):
    """Step 1's result, for one component or stacked for all."""

    memberships: Float[Array, "... n"]
    marginals: Float[Array, "... r G"]  # the log tables that it read
    fit: Float[Array, "..."]  # their values at the rows' sources, summed by membership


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
            rows=rows,
            config=old.config,
            columns=old.columns,
            memberships=expected.memberships,
            mass=spread.mass,
            n_rows=n_rows,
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
