"""Completed rows for the M-step: each incomplete row several times, with its missing values drawn.

The values are drawn from a component, which is then refitted to them. If it has observed few values
of a column, its mean would wander, and each smoothing would widen it further. So the draws are
reweighted toward a fallback: the column's observed mean and variance, shrunk toward those of the
other components.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..constants import FIT_DRAWS, NO_SPREAD
from ..densities import grid
from ..runtime import control
from ..runtime.linalg import FARTHEST, TINY, inverse, project
from ..runtime.rows import Rows
from ..state import State
from . import grouping, point_masses
from .rowwise import RowPenalty, each_row
from .terms import Terms, look_up


def draw(
    rows: Rows, state: State, tables: Float[Array, "m r G"], row_penalty: RowPenalty
) -> tuple[Float[Array, "m n"], list[Terms]]:
    """The rows' log joint densities, and each group's terms, which hold its completions."""

    def kept(x: Float[Array, "r k"], terms: Terms) -> Terms:
        return terms._replace(errors=None)

    groups = grouping.split(rows)
    drawn = [each_row(group, state, tables, FIT_DRAWS, kept, row_penalty) for group, _ in groups]
    return grouping.joined(rows, [terms.joint for terms in drawn]), drawn


def sums(
    completed: Any,
    p: Float[Array, "m l"],
    state: State,
    tables: Float[Array, "m r G"],
    fn: Callable,
) -> Any:
    """For each component, add up `fn(errors, sources, weights)` over its completed rows."""

    def one(own: Rows, p: Any, to_grid: Any, mean: Any, table: Any, origin: Any) -> Any:
        at = look_up(table, origin)

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> Any:
            errors = point_masses.variances(x, state.solver.point_masses, state.columns)
            return fn(errors, at(project(to_grid, mean, x)), w * p)

        return own.sum(block, p)

    return jax.vmap(one)(completed, p, state.to_grid, state.means, tables, state.densities.origin)


def as_rows(
    rows: Rows, state: State, drawn: list[Terms], p: Float[Array, "m n"]
) -> tuple[Any, Float[Array, "m l"]]:
    """Each component's own completed `Rows`, stacked, and its responsibilities for them."""
    to, (m, r), parts = fallback(rows, p, state), state.means.shape, []
    for (group, own), terms in zip(grouping.split(rows, p.T), drawn, strict=True):
        X, own = jnp.broadcast_to(group.X, (m, *group.X.shape)), own.T
        if group.max_missing:
            shares = _tilted(terms.shares, terms.completed, jnp.isnan(group.X.T), to, state)
            X = jnp.moveaxis(terms.completed, 1, -1).reshape(m, -1, r)
            own = (own[:, None] * shares).reshape(m, -1)
        parts.append((X, jnp.tile(group.weights, (m, X.shape[1] // len(group.X))), own))
    X, weights, own = (jnp.concatenate(each, 1) for each in zip(*parts, strict=True))
    return Rows(X, weights, rows.mesh, rows.axis), own


class Fallback(NamedTuple):
    """The Gaussian that draws are reweighted toward, for each component and column."""

    means: Float[Array, "m r"]
    deviations: Float[Array, "m r"]
    share: Float[Array, "m r"]  # its influence, which falls from one as more is observed


def fallback(rows: Rows, responsibilities: Float[Array, "m n"], state: State) -> Fallback:
    """The moments of each component's observed values, shrunk toward those of all the rows."""
    scale, rounding, _ = state.columns

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, "m k"]) -> tuple:
        z = (x[None] - state.means[..., None]) / scale[None, :, None]
        z, weights = jnp.where(jnp.isnan(z), 0, jnp.clip(z, -FARTHEST, FARTHEST)), p * w[None]
        sums = (jnp.einsum("jak,jk->ja", a, weights) for a in (z, z * z))
        return weights @ (~jnp.isnan(x)).astype(x.dtype).T, *sums

    seen, first, second = rows.sum(block, responsibilities)
    shifts = first / (seen + TINY)
    means = state.means + scale[None] * shifts
    floor = jnp.maximum((rounding / scale) ** 2, jnp.finfo(seen.dtype).eps ** 2)[None]
    variances = jnp.maximum(second / (seen + TINY) - shifts**2, floor)

    shares = seen / (seen.sum(0, keepdims=True) + TINY)
    centre, pooled = ((shares * a).sum(0, keepdims=True) for a in (means, variances))
    prior_rows = len(scale) + 2  # about what a regression on the other columns needs
    # Variances are averaged in logs, so a cluster may be any number of times tighter than another.
    own = jnp.maximum(seen - NO_SPREAD, 0) / (seen + prior_rows / 2)
    variances = pooled * (variances / (pooled + TINY)) ** own
    # The overall mean counts for up to one row, and for less as the components lie further apart.
    pull = jnp.minimum(pooled, 1) / (seen + jnp.minimum(pooled, 1) + TINY)
    return Fallback(
        means + pull * (centre - means),
        scale[None] * jnp.sqrt(variances + TINY),
        prior_rows / (prior_rows + seen),
    )


def _tilted(
    shares: Float[Array, "m D n"],
    completed: Float[Array, "m r D n"],
    missing: Array,
    to: Fallback,
    state: State,
) -> Float[Array, "m D n"]:
    """Reweight each completion's share of its row toward the fallback.

    The factor is a power of the ratio of two Gaussian densities: the fallback's and the component's
    own. Both are marginal densities of the missing value's column, so the dependence between
    columns is unchanged.
    """
    scale = state.columns.scale
    mixing = inverse(state.to_grid * scale[None, None])
    variances = grid.moments(state.densities.log_density)[1]
    deviations = scale[None] * jnp.sqrt(jnp.einsum("jab,jb->ja", mixing**2, variances))

    def tilt(k: Int[Array, ""], logs: Float[Array, "m D n"]) -> Float[Array, "m D n"]:
        def squares(means: Float[Array, "m r"], deviations: Float[Array, "m r"]) -> Array:
            z = (completed[:, k] - means[:, k, None, None]) / deviations[:, k, None, None]
            return jnp.clip(z, -FARTHEST, FARTHEST) ** 2

        ratios = (squares(state.means, deviations) - squares(to.means, to.deviations)) / 2
        return logs + jnp.where(missing[k][None, None], to.share[:, k, None, None] * ratios, 0)

    # This takes one column at a time, since otherwise all the completions would be copied.
    logs = control.fori_loop(len(scale), tilt, jnp.log(shares + TINY))
    odds = jnp.exp(logs - logs.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)
