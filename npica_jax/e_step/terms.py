"""The mixture's terms on a block of rows: complete, or with their gaps left out or drawn.

Densities here are those of standardised columns, so that their rounding error does not depend on
the units of X. Subtracting `log_scales` gives those of X.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import model
from ..densities import grid
from ..inputs.limits import FIT_DRAWS
from ..runtime.linalg import inverse, project
from ..runtime.rows import Rows
from ..state import State
from . import draws

PREDICTION_DRAWS = 256


class Terms(NamedTuple):
    """Of k rows. Where gaps are drawn, each has D completions."""

    joint: Float[Array, "m k"]  # the log of each weight times its density of what was observed
    sources: Any  # each component's `model.Sources`, of the rows or of their completions
    shares: Any = None  # (m, D, k): each completion's share of its row
    completed: Any = None  # (m, r, D, k)


def log_scales(rows: Rows, state: State) -> Float[Array, " n"]:
    """For each row, the summed logs of the scales of the columns that it holds."""
    logs = jnp.log(state.columns.scale)
    if rows.gaps:
        return jnp.where(jnp.isnan(rows.X), 0, logs[None]).sum(1)
    return jnp.full_like(rows.weights, logs.sum())


def each_row(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int, fn: Callable[..., Any]
) -> Any:
    """`fn(x, terms)` on blocks of the rows, joined along the last axis."""

    def mapped(group: Rows) -> Any:
        evaluate = evaluator(group, state, tables, n_draws)
        return group.map(lambda x, _, labels: fn(x, evaluate(x, labels)), group.labels)

    return rows.joined([mapped(group) for group in rows.grouped()])


def evaluator(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int
) -> Callable[..., Terms]:
    """From a block of these rows and its labels to its terms. `tables` are the log densities."""
    factors, look_up = model.log_factors(state), model.look_up(tables, state.densities.origin)
    scale = state.columns.scale

    def complete(x: Float[Array, "r k"]) -> Terms:
        sources = look_up(model.standard_sources(state, x))
        return Terms(factors[:, None] + sources.logs, sources)

    def leave_out(x: Float[Array, "r k"]) -> Terms:
        """With no unmixing, a gap's factor integrates to one."""
        gaps, seen = jnp.isnan(x), (~jnp.isnan(x)).astype(x.dtype)
        filled = jnp.where(gaps[None], state.means[..., None], x[None])
        sources = look_up(jax.vmap(project)(state.to_grid, state.means, filled), seen)
        jacobians = jnp.log(jnp.abs(jnp.diagonal(state.to_grid, 0, 1, 2) * scale[None])) @ seen
        return Terms(jnp.log(state.weights)[:, None] + jacobians + sources.logs, sources)

    def integrate(x: Float[Array, "r k"]) -> Terms:
        gaps = jnp.isnan(x)
        at = draws.points(x, rows.gaps, n_draws, shared=n_draws > FIT_DRAWS)
        each = jax.vmap(draws.draw, (None, None, None, 0, 0))
        drawn, log_weights = each(at, x, scale, state.means, state.unmixing)
        v = drawn / state.densities.scale[..., None, None]
        sources = look_up(v.reshape(*state.means.shape, -1))
        terms = sources.logs.reshape(log_weights.shape) + log_weights
        shares, integrals = jax.vmap(model.normalise)(terms)
        joint = factors[:, None] + integrals
        joint = jnp.where(gaps.all(0)[None], jnp.log(state.weights)[:, None], joint)
        mixing = scale[None, :, None] * inverse(state.unmixing * scale[None, None])
        filled = jnp.einsum("jab,jbdk->jadk", mixing, drawn) + state.means[..., None, None]
        completed = jnp.where(gaps[None, :, None], filled, x[None, :, None])
        return Terms(joint, sources, shares, completed)

    def evaluate(x: Float[Array, "r k"], labels: Any) -> Terms:
        terms = (complete if not rows.gaps else integrate if rows.drawn else leave_out)(x)
        return terms._replace(joint=model.pinned(terms.joint, labels))

    return evaluate


def expected_rows(state: State, x: Float[Array, "r k"], terms: Terms) -> Float[Array, "m r k"]:
    """The rows, with each component's conditional means in their gaps."""
    tables, origin, _ = state.densities
    away = jnp.where(state.columns.active[None], grid.moments(tables)[0] - origin, 0)
    means = (state.means + jnp.einsum("jab,jb->ja", inverse(state.to_grid), away))[..., None]
    if terms.shares is not None:
        drawn = (terms.completed * terms.shares[:, None]).sum(2)
        means = jnp.where(jnp.isnan(x).all(0)[None, None], means, drawn)
    return jnp.where(jnp.isnan(x)[None], means, x[None])
