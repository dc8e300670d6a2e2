"""The E-step over all rows. The same pass takes the sums that the M-step needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..constants import FIT_DRAWS
from ..densities import pooled
from ..runtime.rows import Rows
from ..state import State
from . import completions, rowwise
from .members import Members
from .rowwise import RowPenalty, no_row_penalty
from .terms import Sources, normalise

# Takes one component's sources in a block, and its weights for those rows. Returns sums over them.
Statistic = Callable[[Sources, Float[Array, " k"], State], Any]


def expect(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    statistic: Statistic,
    row_penalty: RowPenalty = no_row_penalty,
    posterior: Float[Array, "n m"] | None = None,
    use_posterior: Bool[Array, ""] | bool = True,
) -> tuple[Float[Array, ""], Float[Array, ""], Members]:
    """Return the rows' summed log likelihood, their total weight, and the components' members.

    The likelihood is that of standardised columns, with `tables` as the sources' log densities. A
    given `posterior` replaces the model's responsibilities, unless `use_posterior` is false.
    """
    rows = rowwise.unlabelled_if_weightless(rows)
    given = None if posterior is None else posterior.T

    def responsibilities(joint: Float[Array, "m k"], given: Any) -> tuple:
        p, logs = normalise(joint)
        if given is None:
            return p, logs
        return given if use_posterior is True else jnp.where(use_posterior, given, p), logs

    def summed(errors: Float[Array, "r k"], sources: Sources, weights: Float[Array, " k"]) -> tuple:
        """One component's sums over a block, in the order of the fields of `Members`."""
        observed = None if sources.seen is None else sources.seen @ weights
        observed, variances = pooled((observed, errors @ weights), state.config)
        own = statistic(sources, weights, state)
        return weights.sum(), observed, variances, sources.logs @ weights, own

    if rows.draws_missing:
        # The weights of the completed rows depend on sums over all rows, so this takes two passes.
        joint, drawn = completions.draw(rows, state, tables, row_penalty)
        p, logs = responsibilities(joint, given)
        log_likelihood, n = rows.total(rows.weights @ logs), rows.mass()
        rows, p = completions.as_rows(rows, state, drawn, p)
        sums = completions.sums(rows, p, state, tables, summed)
    else:
        evaluate = rowwise.evaluator(rows, state, tables, FIT_DRAWS, row_penalty)

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
            terms = evaluate(x, labels)
            p, logs = responsibilities(terms.joint, given)
            sums = jax.vmap(summed, (None, 0, 0))(terms.errors, terms.sources, p * w[None])
            return (w @ logs, w.sum(), sums), p

        (log_likelihood, n, sums), p = rows.scan(block, rows.labels, given)
    members = Members._make([rows, p, *sums, sums[0].sum(), state.columns, state.config])
    return log_likelihood, n, members
