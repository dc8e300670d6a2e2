"""The E-step on rows whose missing values are integrated out, by the draws of `draws.py`.

The M-step is then given each incomplete row several times, completed by those draws. They come from
a component, which is refitted to them. If it has observed few values of a column, its mean would
wander, and each smoothing would widen it further. So the draws are reweighted toward a fallback:
the column's observed mean and variance, shrunk toward those of the other components. A column with
only a handful of values in all still gets too narrow a spread.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithm import e_step, grid
from ..algorithm.e_step import (
    CellErrors,
    Members,
    Statistic,
    Terms,
    log_factors,
    look_up,
    normalise,
)
from ..algorithm.whitening import NO_SPREAD
from ..runtime import loops
from ..runtime.linalg import FARTHEST, TINY, inverse, log_or_nothing, project
from ..runtime.rows import FIT_DRAWS, Rows, in_groups, ungrouped
from ..state import State
from . import draws


def expect(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    statistic: Statistic,
    cell_errors: CellErrors | None = None,
    posterior: Float[Array, "n m"] | None = None,
    use_posterior: Bool[Array, ""] | bool = True,
) -> tuple[Float[Array, ""], Float[Array, ""], Members]:
    """Like `e_step.expect`, but in two passes: the completions' weights need sums over all rows."""
    rows = e_step.without_impossible_labels(rows, state)
    drawn = [
        each_row(group, state, tables, FIT_DRAWS, lambda _, t: t._replace(errors=None), cell_errors)
        for group, _ in in_groups(rows)
    ]
    joint = ungrouped(rows, [terms.joint for terms in drawn])
    given = None if posterior is None else posterior.T
    p, logs = e_step.responsibilities(joint, given, use_posterior)
    completed, p = _as_rows(rows, state, drawn, p)

    def summed(own: Rows, p: Any, to_grid: Any, mean: Any, table: Any, origin: Any) -> tuple:
        at = look_up(table, origin)

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> tuple:
            errors = None if cell_errors is None else cell_errors(state, x)[0]
            return e_step.summed(statistic, state, errors, at(project(to_grid, mean, x)), w * p)

        return own.sum(block, p)

    origins = state.densities.origin
    sums = jax.vmap(summed)(completed, p, state.to_grid, state.means, tables, origins)
    return (
        rows.total(rows.weights @ logs),
        rows.mass(),
        e_step.members_of(completed, p, sums, state),
    )


def each_row(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    n_draws: int,
    fn: Callable[..., Any],
    cell_errors: CellErrors | None = None,
    extra: tuple[Any, ...] = (),
) -> Any:
    """Join `fn(x, terms, *extra)` over blocks on its last axis. The rows may be complete or not."""

    def mapped(group: Rows, own: tuple[Any, ...]) -> Any:
        if group.draws_missing:
            of = _integrated(group, state, tables, n_draws)
        else:
            of = e_step.exact_terms(group, state, tables)

        def block(x: Float[Array, "r k"], _: Float[Array, " k"], labels: Any, *own: Any) -> Any:
            return fn(x, e_step.adjusted(of(x), x, labels, state, cell_errors), *own)

        return draws.in_blocks(group, len(state.weights), n_draws).map(block, group.labels, *own)

    return ungrouped(rows, [mapped(*each) for each in in_groups(rows, extra)])


def _integrated(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int
) -> Callable[..., Terms]:
    """Like `e_step.complete`, by importance sampling over each row's missing values."""
    factors, scale = log_factors(state), state.columns.scale
    mixing = scale[None, :, None] * inverse(state.unmixing * scale[None, None])

    def terms(x: Float[Array, "r k"]) -> Terms:
        missing, drawn = jnp.isnan(x), draws.sample(rows, x, state, tables, n_draws)
        shares, integrals = jax.vmap(normalise)(drawn.logs + drawn.log_weights)
        joint = factors[:, None] + integrals
        joint = jnp.where(missing.all(0)[None], log_or_nothing(state.weights)[:, None], joint)
        filled = jnp.einsum("jab,jbdk->jadk", mixing, drawn.sources) + state.means[..., None, None]
        completed = jnp.where(missing[None, :, None], filled, x[None, :, None])
        return Terms(joint, None, shares, completed)

    return terms


def expected_rows(
    state: State, x: Float[Array, "r k"], terms: Terms, means: Any = None
) -> Float[Array, "m r k"]:
    """The rows, with each missing value replaced by its conditional mean in each component.

    Where nothing was drawn, that is the component's mean (m, r). By default it is the state's.
    """
    if means is None:
        tables, origin, _ = state.densities
        away = jnp.where(state.columns.active[None], grid.moments(tables)[0] - origin, 0)
        means = state.means + jnp.einsum("jab,jb->ja", inverse(state.to_grid), away)
    means = means[..., None]
    if terms.shares is not None:
        drawn = (terms.completed * terms.shares[:, None]).sum(2)
        means = jnp.where(jnp.isnan(x).all(0)[None, None], means, drawn)
    return jnp.where(jnp.isnan(x)[None], means, x[None])


def _as_rows(
    rows: Rows, state: State, drawn: list[Terms], p: Float[Array, "m n"]
) -> tuple[Any, Float[Array, "m l"]]:
    """Each component's own completed `Rows`, stacked, and its responsibilities for them."""
    to, (m, r), parts = fallback(rows, p, state), state.means.shape, []
    for (group, own), terms in zip(in_groups(rows, p.T), drawn, strict=True):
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
    logs = loops.fori_loop(len(scale), tilt, jnp.log(shares + TINY))
    odds = jnp.exp(logs - logs.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)
