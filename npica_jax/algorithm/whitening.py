"""Steps 3a and 3b: weighted centring and whitening.

Moments are taken in each component's previous source coordinates, where the covariance is near
the identity. That keeps float32 accurate whatever the units and correlations of the columns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import keeps_directions, unmixes
from ..runtime.linalg import (
    TINY,
    inverse,
    inverse_root,
    nearest_rotation,
    restrict,
    squared_lengths,
)
from ..state import Component, State
from .e_step import Members, Sources
from .kernels import pooled

# This many rows say nothing about how wide their component is.
NO_SPREAD = 2
# A row is a gross outlier if it alone contributes this share of a variance. No row in a group of
# three equal ones can do that.
_OUTLIER_SHARE = 0.4
# It must also lie this many standard deviations out, which matters only with very few rows.
_OUTLIER_DISTANCE = 5
_RIDGE = 1e-4  # this share of the errors keeps a covariance invertible where columns coincide
_LEAST_SPREAD = 100  # in rounding errors of a column; a narrower source is only noise


class Moments(NamedTuple):
    """Weighted sums of the sources, about the component's last mean."""

    weight: Float[Array, ""]
    first: Float[Array, " r"]
    second: Float[Array, "r r"]


class Spread(NamedTuple):
    """The mean and covariance from Step 3a, for one component or stacked for all."""

    mass: Float[Array, "..."]
    mean: Float[Array, "... r"]
    covariance: Float[Array, "... r r"]  # in the coordinates that the moments were taken in
    transform: Float[Array, "... r r"]  # from standardised columns to those coordinates
    inverse: Float[Array, "... r r"]


def moments(sources: Sources, weights: Float[Array, " k"], state: State) -> Moments:
    v = sources.centred
    return Moments(weights.sum(), v @ weights, (v * weights[None]) @ v.T)


def discounts(
    v: Float[Array, "r k"], active: Bool[Array, " r"], n_rows: Float[Array, ""]
) -> Float[Array, " k"]:
    """A factor for each row's weight: one, except that it falls toward zero for gross outliers."""
    usual = (2 * jnp.sqrt(active.sum(dtype=v.dtype)) + 1) ** 2  # beyond twice the typical distance
    limit = outlier_limit(n_rows, least=usual)
    return (limit / jnp.maximum(squared_lengths(v, active), limit)) ** 2


def centre(members: Members, c: Component, sums: Moments) -> Spread:
    """Step 3a. A column's variance is raised to that of its cells' errors, if it is lower.

    Adding the errors in full would hide the correlations that the unmixing must undo.
    """
    scale, rounding, active = members.columns
    if members.observed is not None or members.config.blocks is not None:
        sums = _by_column(members, sums)
    total = jnp.maximum(sums.weight, TINY)
    shift = jnp.where(active, sums.first / total, 0)
    covariance = restrict(sums.second / total - jnp.outer(shift, shift), active, 0)
    errors = (rounding / scale) ** 2
    if members.error_variances is not None:
        errors += members.error_variances / (members.column_mass + TINY)
    transform = c.to_grid * scale[None]
    back = inverse(transform)
    # The floor is at most the variance of all the rows, which is one in standard units.
    lacking = jnp.minimum(errors, 1) - (back @ covariance * back).sum(1)
    covariance += transform * jnp.maximum(lacking, _RIDGE * errors)[None] @ transform.T
    return Spread(members.mass, c.mean + scale * (back @ shift), covariance, transform, back)


def _by_column(members: Members, sums: Moments) -> Moments:
    """For no unmixing: each column's moments from its observed values, pooled within blocks."""
    first, squares = pooled((sums.first, jnp.diagonal(sums.second)), members.config)
    if members.observed is not None:
        first, squares = (a * members.mass / (members.observed + TINY) for a in (first, squares))
        first = jnp.where(members.unseen, 0, first)
        squares = jnp.where(members.unseen, sums.weight, squares)
    # The products off the diagonal are chosen so that the covariances come out as zero.
    products = jnp.outer(first, first) / jnp.maximum(sums.weight, TINY)
    second = jnp.where(jnp.eye(len(first), dtype=bool), jnp.diag(squares), products)
    return Moments(sums.weight, first, second)


def whiten(members: Members, c: Component, spread: Spread, strict: bool = False) -> Component:
    """Step 3b. Sources that keep their directions are only standardised."""
    if not keeps_directions(members.config):
        return _nearest_whitener(members, c, spread, strict)
    variances = jnp.where(members.columns.active, jnp.diagonal(spread.covariance), 1)
    c = c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin))
    if unmixes(members.config):
        return c._replace(unmixing=c.unmixing / jnp.sqrt(variances)[:, None])
    # The sources are the columns, in their own units, so their grids are rescaled instead.
    return c._replace(scale=c.scale * jnp.sqrt(jnp.maximum(variances, 0)))


def first_whitener(
    members: Members, c: Component, spread: Spread, units: Float[Array, " r"], strict: bool = False
) -> Component:
    """Step 3b with no earlier matrix: the symmetric whitener of columns measured in `units`.

    With standard units, this gives ICA a start that depends on neither the units nor the order of
    the columns.
    """
    if not unmixes(members.config):
        return whiten(members, c, spread)
    c = _nearest_whitener(members, c, spread, strict)
    rotation = nearest_rotation(c.unmixing * units[None], members.columns.active)
    return c._replace(unmixing=rotation.T @ c.unmixing)


def _nearest_whitener(members: Members, c: Component, spread: Spread, strict: bool) -> Component:
    """The whitener that is nearest the last matrix.

    The eigenvalues of a singular covariance are raised to a floor. If `strict`, the matrix becomes
    infinite instead.
    """
    active = members.columns.active
    c = c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin))
    root = restrict(inverse_root(restrict(spread.covariance, active), strict), active)
    return c._replace(unmixing=c.scale[:, None] * (root @ c.to_grid))


def unless_collapsed(members: Members, c: Component) -> Component:
    """Make the matrix infinite if the component has gradually become singular."""
    narrowest = 1 / jnp.abs(c.to_grid * members.columns.scale[None]).max()
    collapsed = narrowest < _LEAST_SPREAD * jnp.finfo(c.mean.dtype).eps
    return c._replace(unmixing=jnp.where(collapsed, jnp.inf, c.unmixing))


def outlier_limit(n_rows: Float[Array, ""], least: Any = _OUTLIER_DISTANCE**2) -> Float[Array, ""]:
    """A row is a gross outlier if its squared distance is this many times the mean of them all."""
    return jnp.maximum(_OUTLIER_SHARE * n_rows, least)
