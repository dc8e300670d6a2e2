"""The E-step over all rows, with the sums that the M-step needs of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import model
from ..component import Members
from ..densities import blocks
from ..runtime.linalg import project
from ..runtime.rows import Rows
from ..state import State
from . import fallback
from .terms import evaluator

# One component's sums over a block, from its sources and its weights for the rows.
Statistic = Callable[[model.Sources, Float[Array, " k"], State], Any]


class Expected(NamedTuple):
    """What the E-step found, for one component or stacked for all."""

    responsibilities: Float[Array, "... l"]  # of the rows, or of `completed`
    completed: Any  # (..., l, r): where gaps are drawn, the rows several times over
    mass: Float[Array, "..."]
    observed: Any  # (..., r): where gaps are left out, the mass behind each column
    fit: Float[Array, "..."]  # the weighted sum of the tables' values at the rows
    sums: Any  # of the statistic

    def members(self, rows: Rows, state: State, n_rows: Float[Array, ""]) -> Members:
        rows = rows if self.completed is None else _completions(rows, self.completed)
        return Members(
            rows,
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

    If `held`, that part goes by the responsibilities that came with the rows.
    """
    evaluate, config = evaluator(rows, state, tables, fitting=True), state.config

    def summed(sources: model.Sources, weights: Float[Array, " k"]) -> tuple:
        observed = None if sources.seen is None else blocks.pooled(sources.seen @ weights, config)
        return weights.sum(), observed, sources.logs @ weights, statistic(sources, weights, state)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
        terms = evaluate(x)
        p, logs = model.normalise(model.pinned(terms.joint, labels))
        p = p if given is None else given if held is True else jnp.where(held, given, p)
        sums = jax.vmap(summed)(terms.sources, p * w[None]) if terms.shares is None else None
        return (w @ logs, w.sum(), sums), (p, terms.shares, terms.completed)

    totals, each_row = rows.scan(block, rows.labels, None if held is False else rows.posterior.T)
    (log_likelihood, n, sums), (p, shares, completed) = totals, each_row
    if completed is not None:
        # The completions' weights depend on sums over all rows, so they need a pass of their own.
        to, gaps = fallback.observed(rows, p, state), jnp.isnan(rows.X.T)
        p = (p[:, None] * fallback.tilted(shares, completed, gaps, to, state)).reshape(len(p), -1)
        completed = jnp.moveaxis(completed, 1, -1).reshape(*p.shape, -1)

        def one(X: Any, p: Any, to_grid: Any, mean: Any, table: Any, origin: Any) -> tuple:
            look_up = model.look_up(table, origin)
            return _completions(rows, X).sum(
                lambda x, w, p: summed(look_up(project(to_grid, mean, x)), w * p), p
            )

        sums = jax.vmap(one)(
            completed, p, state.to_grid, state.means, tables, state.densities.origin
        )
    return log_likelihood, n, Expected(p, completed, *sums)


def _completions(rows: Rows, X: Any) -> Any:
    return Rows(X, jnp.tile(rows.weights, len(X) // len(rows.X)), rows.mesh, rows.axis)


def log_joint(rows: Rows, state: State, tables: Float[Array, "m r G"]) -> Float[Array, "m n"]:
    evaluate = evaluator(rows, state, tables, fitting=True)
    return rows.map(lambda x, _, labels: model.pinned(evaluate(x).joint, labels), rows.labels)


def mean_log_likelihood(
    rows: Rows, state: State, tables: Float[Array, "m r G"]
) -> Float[Array, ""]:
    evaluate = evaluator(rows, state, tables, fitting=True)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any) -> tuple:
        return w @ model.normalise(model.pinned(evaluate(x).joint, labels))[1], w.sum()

    return jnp.divide(*rows.sum(block, rows.labels))
