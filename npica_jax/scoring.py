"""The score by which runs are compared."""

import jax
import jax.numpy as jnp
from jax import Array

from . import mm, model, shrinkage
from .rows import Rows
from .state import State
from .whitening import distances


def objective_and_score(rows: Rows, state: State) -> tuple[Array, Array]:
    """The preset's objective, and the score: minus that, or for the default a penalised form.

    The in-sample likelihood rewards collapse. The default's score takes off estimates of what each
    row adds to its own density, through the covariances and through the kernels, and also the
    memberships' entropy, so that it prefers clusters that overlap less.
    """
    factors, tables = model.log_factors(state), model.membership_tables(state)
    active, n = state.columns.active, rows.total(rows.weights.sum())

    def totals(x: Array, w: Array) -> tuple[Array, Array]:
        v = model.grid_values(state, x)
        joint = model.log_joint(factors, tables, v)
        p, log_total = model.normalise(joint)
        squared = jax.vmap(distances, (0, None))(v, active)
        further, gain = shrinkage.left_out(
            squared,
            p * jnp.minimum(w, 1)[None],
            shrinkage.trust(squared, active),
            n * state.weights,
            state.pseudo_rows,
            active.sum(dtype=x.dtype),
        )
        # A Gaussian's loss, tempered: the marginals' tails are heavier than a Gaussian's.
        flattery = 3 * jnp.log1p(jnp.maximum((further - squared) / 2 - gain, 0) / 3)
        return w @ log_total, w @ (p * (joint - flattery)).sum(0)

    log_likelihood, penalised = rows.sum(totals)
    objective = mm.objective(state, log_likelihood, n)
    if state.config._recipe.score == "objective":
        return objective, -objective
    return objective, (penalised - state.marginals.optimism.sum()) / n
