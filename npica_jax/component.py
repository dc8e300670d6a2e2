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
from .state import Columns, Densities, Memory, State


class Spread(NamedTuple):
    """Step 3a's result, for one component or stacked for all."""

    mass: Float[Array, "..."]
    means: Float[Array, "... r"]
    covariances: Float[Array, "... r r"]  # in the coordinates that the moments were taken in
    transforms: Float[Array, "... r r"]  # from standardised columns to those coordinates
    inverses: Float[Array, "... r r"]


class Frame(NamedTuple):
    """Coordinates on the grids: x lies at `to_grid @ (x - centre)`."""

    centre: Float[Array, " r"]
    to_grid: Float[Array, "r r"]
    from_grid: Float[Array, "r r"]


class Component(NamedTuple):
    # What Steps 1 to 3a have settled.
    rows: Rows
    config: Config
    columns: Columns
    memberships: Float[Array, " n"]
    mass: Float[Array, ""]  # their weighted sum
    mean: Float[Array, " r"]
    covariance: Float[Array, "r r"]  # in the coordinates `previous`
    previous: Frame
    # What the rules renew. Each begins at its last value, and `centre` at the new mean.
    centre: Float[Array, " r"]
    unmixing: Float[Array, "r r"]
    scale: Float[Array, " r"]  # source units per grid unit: one, unless ica="none"
    bandwidths: Float[Array, " r"]
    log_density: Float[Array, "r G"]
    memory: Memory
    # The sources on their grids, which Step 3c leaves for Step 4.
    bins: Float[Array, "r G"]
    singular: Bool[Array, ""]

    @property
    def to_grid(self) -> Float[Array, "r r"]:
        return self.unmixing / self.scale[:, None]

    def remember(self, **changes: Float[Array, "..."]) -> "Component":
        return self._replace(memory=self.memory._replace(**changes))


class _Renewed(NamedTuple):
    unmixing: Float[Array, "... r r"]
    bandwidths: Float[Array, "... r"]
    densities: Densities
    memory: Memory


Rule = Callable[[Component], Component]


def unchanged(component: Component) -> Component:
    return component


def chain(*rules: Rule) -> Rule:
    """One rule after another."""
    return lambda component: functools.reduce(lambda c, rule: rule(c), rules, component)


def renew_all(
    rule: Rule, rows: Rows, old: State, memberships: Float[Array, "m n"], spread: Spread
) -> tuple[State, Bool[Array, ""]]:
    """Apply `rule` to every component. Returns the new state, and whether any is singular."""

    def one(
        p: Float[Array, " n"], spread: Spread, last_mean: Float[Array, " r"], last: _Renewed
    ) -> tuple[_Renewed, Bool[Array, ""]]:
        log_density, origin, scale = last.densities
        from_grid = old.columns.scale[:, None] * spread.inverses
        c = Component(
            rows=rows,
            config=old.config,
            columns=old.columns,
            memberships=p,
            mass=spread.mass,
            mean=spread.means,
            covariance=spread.covariances,
            previous=Frame(
                last_mean - from_grid @ origin, last.unmixing / scale[:, None], from_grid
            ),
            centre=spread.means,
            unmixing=last.unmixing,
            scale=scale,
            bandwidths=last.bandwidths,
            log_density=log_density,
            memory=last.memory,
            bins=jnp.zeros_like(log_density),
            singular=jnp.bool_(False),
        )
        c = rule(c)
        moved = c.centre is not c.mean
        origin = c.to_grid @ (c.mean - c.centre) if moved else jnp.zeros_like(origin)
        densities = Densities(c.log_density, origin, c.scale)
        return _Renewed(c.unmixing, c.bandwidths, densities, c.memory), c.singular

    last = _Renewed(old.unmixing, old.bandwidths, old.densities, old.solver.memory)
    new, singular = jax.vmap(one)(memberships, spread, old.means, last)
    return dataclasses.replace(
        old,
        means=spread.means,
        unmixing=new.unmixing,
        bandwidths=new.bandwidths,
        densities=new.densities,
        solver=old.solver._replace(memory=new.memory),
    ), singular.any()
