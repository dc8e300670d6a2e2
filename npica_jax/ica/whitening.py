"""Steps 3a and 3b: weighted centring and whitening.

Moments are taken in each component's previous source coordinates, where the covariance is near
the identity. That keeps float32 accurate whatever the units and correlations of the columns.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..component import FEWEST_OBSERVED, Component, Spread
from ..config import Config
from ..densities import blocks
from ..inputs.survey import OUTLIER_SHARE
from ..runtime.linalg import (
    TINY,
    cholesky,
    eigh,
    inverse,
    nearest_rotation,
    restrict,
    solve_lower,
    squared_lengths,
)
from ..state import Columns, State
from . import shrinkage

_LEAST_EIGENVALUE = 10  # in rounding errors of the largest
_LEAST_SPREAD = 100  # in rounding errors of a column: narrower sources are all noise
_LEAST_SHARE = 1e-4  # keeps a covariance invertible in float32


class Moments(NamedTuple):
    """Sums over rows, for one component or stacked for all."""

    mass: Float[Array, "..."]  # of the memberships
    weight: Float[Array, "..."]  # of the weights in the next two, which may discount far rows
    first: Float[Array, "... r"]
    second: Float[Array, "... r r"]


def _moments(
    v: Float[Array, "r k"], weights: Float[Array, " k"], kept: Float[Array, " k"]
) -> Moments:
    return Moments(weights.sum(), kept.sum(), v @ kept, (v * kept[None]) @ v.T)


def moments(v: Float[Array, "r k"], weights: Float[Array, " k"], state: State) -> Moments:
    """Every row counts in full."""
    return _moments(v, weights, weights)


def discounts(
    v: Float[Array, "r k"], active: Bool[Array, " r"], n_rows: Float[Array, ""]
) -> Float[Array, " k"]:
    """One, but less and less for a row so far out that it alone would make much of a variance."""
    usual = (2 * jnp.sqrt(active.sum(dtype=v.dtype)) + 1) ** 2  # twice the typical distance, and 1
    limit = jnp.maximum(OUTLIER_SHARE * n_rows, usual)
    return (limit / jnp.maximum(squared_lengths(v, active), limit)) ** 2


def moments_without_outliers(
    v: Float[Array, "r k"], weights: Float[Array, " k"], state: State
) -> Moments:
    return _moments(v, weights, weights * discounts(v, state.columns.active, state.n_rows))


def by_column(sums: Moments, observed: Any, config: Config) -> tuple[Moments, Any]:
    """With no unmixing: one component's moments from its observed cells, pooled within blocks."""
    first, squares = (blocks.pooled(a, config) for a in (sums.first, jnp.diagonal(sums.second)))
    if observed is not None:
        observed = blocks.pooled(observed, config)
        first, squares = (a * sums.mass / (observed + TINY) for a in (first, squares))
        first = jnp.where(observed < FEWEST_OBSERVED, 0, first)
        squares = jnp.where(observed < FEWEST_OBSERVED, sums.weight, squares)
    # Off the diagonal, whatever makes the covariances zero.
    products = jnp.outer(first, first) / jnp.maximum(sums.weight, TINY)
    second = jnp.where(jnp.eye(len(first), dtype=bool), jnp.diag(squares), products)
    return sums._replace(first=first, second=second), observed


def gaussians(sums: Moments, state: State) -> State:
    """The means, and whiteners if there is unmixing, of Gaussians with these moments.

    Covariances are shrunk, or a component with few rows would fit them exactly and put their gaps
    anywhere. The last covariance counts for one row too, which keeps the new one invertible.
    """
    spread = centre(sums, state.means, state.to_grid, state.columns)
    if state.config.ica == "none":
        return dataclasses.replace(state, means=spread.means)
    rows, made_up, own = shrinkage.scatters(spread, state.columns.active)
    total = (sums.mass + rows)[:, None, None]
    share = jnp.maximum(1 / (1 + total), _LEAST_SHARE)
    last = jnp.eye(len(state.columns.scale), dtype=share.dtype)
    covariances = (1 - share) * (own + made_up) / total + share * last[None]
    roots = cholesky(jax.vmap(restrict, (0, None))(covariances, state.columns.active))
    return dataclasses.replace(
        state, means=spread.means, unmixing=solve_lower(roots, state.unmixing)
    )


def unshrunk(spread: Spread, state: State) -> tuple[Spread, State]:
    return spread, state


def centre(
    sums: Moments, centres: Float[Array, "m r"], to_grid: Float[Array, "m r r"], columns: Columns
) -> Spread:
    """Step 3a, from moments of `to_grid @ (x - centres)`. Covariances gain the rounding error's."""

    def one(sums: Moments) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
        total = jnp.maximum(sums.weight, TINY)
        mean = jnp.where(columns.active, sums.first / total, 0)
        return mean, restrict(sums.second / total - jnp.outer(mean, mean), columns.active, 0)

    shifts, covariances = jax.vmap(one)(sums)
    transforms = to_grid * columns.scale[None, None]
    inverses = inverse(transforms)
    means = centres + columns.scale[None] * jnp.einsum("jab,jb->ja", inverses, shifts)
    rounding = to_grid * columns.rounding[None, None]
    return Spread(sums.mass, means, covariances + rounding @ rounding.mT, transforms, inverses)


def whiten_or_fail(c: Component) -> Component:
    """Step 3b: the whitener nearest the last unmixing matrix. Flags a singular covariance."""
    active, eps = c.columns.active, jnp.finfo(c.covariance.dtype).eps
    if c.config.ica == "none":
        variances = jnp.where(active, jnp.maximum(jnp.diagonal(c.covariance), 0), 1)
        c = c._replace(scale=jnp.hypot(c.scale * jnp.sqrt(variances), c.config.bandwidth or 0.0))
    else:
        values, vectors = eigh(restrict(c.covariance, active))
        least = _LEAST_EIGENVALUE * eps * jnp.maximum(values[-1], eps)
        root = (vectors / jnp.sqrt(jnp.maximum(values, least))[None]) @ vectors.T
        c = c._replace(unmixing=restrict(root, active) @ c.unmixing, singular=~(values[0] > least))
    # A collapse may also come by degrees.
    collapsed = _LEAST_SPREAD * eps * jnp.abs(c.to_grid * c.columns.scale[None]).max() > 1
    return c._replace(singular=c.singular | collapsed)


def whiten(c: Component) -> Component:
    """Step 3b where the covariance has a floor, so that nearly singular is no failure."""
    return whiten_or_fail(c)._replace(singular=c.singular)


def symmetric(
    whitener: Float[Array, "r r"], units: Float[Array, " r"], active: Bool[Array, " r"]
) -> Float[Array, "r r"]:
    """Rotate a whitener into the symmetric one for columns measured in `units`."""
    return nearest_rotation(whitener * units[None], active).T @ whitener


def symmetric_in_raw_units(c: Component) -> Component:
    """Where the paper begins ICA."""
    return _symmetric(c, jnp.ones_like(c.scale))


def symmetric_in_standard_units(c: Component) -> Component:
    """A beginning for ICA that depends on neither the columns' units nor their order."""
    return _symmetric(c, c.columns.scale)


def _symmetric(c: Component, units: Float[Array, " r"]) -> Component:
    if c.config.ica == "none":
        return c
    return c._replace(unmixing=symmetric(c.unmixing, units, c.columns.active))
