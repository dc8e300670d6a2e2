"""The E-step over all rows, with the sums that the M-step needs of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import model
from ..component import Members
from ..densities import blocks
from ..inputs.limits import FIT_DRAWS
from ..runtime.linalg import project
from ..runtime.rows import Rows
from ..state import State
from . import fallback
from .terms import Terms, each_row, evaluator, log_scales

# One component's sums over a block, from its sources and its weights for the rows.
Statistic = Callable[[model.Sources, Float[Array, " k"], State], Any]


class Expected(NamedTuple):
    """What the E-step found, for one component or stacked for all."""

    responsibilities: Float[Array, "... l"]  # of the rows, or of `completed`
    completed: Any  # `Rows`: where gaps are drawn, with each incomplete one several times over
    mass: Float[Array, "..."]
    observed: Any  # (..., r): where gaps are left out, the mass behind each column
    fit: Float[Array, "..."]  # the weighted sum of the tables' values at the rows
    sums: Any  # of the statistic

    def members(self, rows: Rows, state: State, n_rows: Float[Array, ""]) -> Members:
        return Members(
            self.completed or rows,
            self.responsibilities,
            self.mass,
            n_rows,
            self.observed,
            state.columns,
            state.config,
        )


def expect(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    statistic: Statistic,
    held: Bool[Array, ""] | bool = False,
) -> tuple[Float[Array, ""], Float[Array, ""], Expected]:
    """The rows' summed log likelihood, their total weight, and each component's part of them.

    The likelihood is of standardised columns. If `held`, the parts go by the responsibilities that
    came with the rows.
    """
    given = None if held is False else rows.posterior.T

    def responsibilities(joint: Float[Array, "m k"], given: Any) -> tuple:
        p, logs = model.normalise(joint)
        return p if given is None else given if held is True else jnp.where(held, given, p), logs

    def summed(sources: model.Sources, weights: Float[Array, " k"]) -> tuple:
        observed = None if sources.seen is None else sources.seen @ weights
        observed = blocks.pooled(observed, state.config)
        return weights.sum(), observed, sources.logs @ weights, statistic(sources, weights, state)

    if not rows.drawn:
        evaluate = evaluator(rows, state, tables, FIT_DRAWS)

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
            terms = evaluate(x, labels)
            p, logs = responsibilities(terms.joint, given)
            return (w @ logs, w.sum(), jax.vmap(summed)(terms.sources, p * w[None])), p

        (log_likelihood, n, sums), p = rows.scan(block, rows.labels, given)
        return log_likelihood, n, Expected(p, None, *sums)

    # The completions' weights depend on sums over all rows, so they need a pass of their own.
    def one(own: Rows, p: Any, to_grid: Any, mean: Any, table: Any, origin: Any) -> tuple:
        look_up = model.look_up(table, origin)
        return own.sum(lambda x, w, p: summed(look_up(project(to_grid, mean, x)), w * p), p)

    drawn = [
        each_row(group, state, tables, FIT_DRAWS, lambda _, terms: terms._replace(sources=None))
        for group in rows.grouped()
    ]
    p, logs = responsibilities(rows.joined([terms.joint for terms in drawn]), given)
    completed, p = _completions(rows, state, drawn, p)
    sums = jax.vmap(one)(completed, p, state.to_grid, state.means, tables, state.densities.origin)
    return rows.total(rows.weights @ logs), rows.mass(), Expected(p, completed, *sums)


def _completions(
    rows: Rows, state: State, drawn: list[Terms], p: Float[Array, "m n"]
) -> tuple[Any, Float[Array, "m l"]]:
    """Each component's own `Rows`, free of gaps, and its responsibilities for them."""
    to, (m, r), parts = fallback.observed(rows, p, state), state.means.shape, []
    for group, terms in zip(rows.grouped(p.T), drawn, strict=True):
        X, own = jnp.broadcast_to(group.X, (m, *group.X.shape)), group.posterior.T
        if group.gaps:
            shares = fallback.tilted(terms.shares, terms.completed, jnp.isnan(group.X.T), to, state)
            X = jnp.moveaxis(terms.completed, 1, -1).reshape(m, -1, r)
            own = (own[:, None] * shares).reshape(m, -1)
        parts.append((X, jnp.tile(group.weights, (m, X.shape[1] // len(group.X))), own))
    X, weights, own = (jnp.concatenate(each, 1) for each in zip(*parts, strict=True))
    return Rows(X, weights, rows.mesh, rows.axis), own


def log_joint(rows: Rows, state: State, tables: Float[Array, "m r G"]) -> Float[Array, "m n"]:
    joint = each_row(rows, state, tables, FIT_DRAWS, lambda _, terms: terms.joint)
    return joint - log_scales(rows, state)[None]


def mean_log_likelihood(
    rows: Rows, state: State, tables: Float[Array, "m r G"]
) -> Float[Array, ""]:
    """Of standardised columns."""
    logs = each_row(rows, state, tables, FIT_DRAWS, lambda _, t: model.normalise(t.joint)[1])
    return rows.mean(logs)


def mean_log_scale(rows: Rows, state: State) -> Float[Array, ""]:
    """What the units of X add to an objective."""
    return rows.mean(log_scales(rows, state)) if rows.gaps else jnp.log(state.columns.scale).sum()
