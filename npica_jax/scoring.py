"""The score by which runs are compared."""

import jax
import jax.numpy as jnp
from jax import Array

from . import mm, model, student
from .rows import Rows
from .state import State
from .whitening import distances

_FREEDOM = 8  # of the elliptical counterpart: tails between a Gaussian's and the heaviest start's


def objective_and_score(rows: Rows, state: State) -> tuple[Array, Array]:
    """The preset's objective, and the score: minus that, or for the default a penalised form.

    The in-sample likelihood rewards collapse, and lets one component swallow two clusters. The
    default's score therefore takes off what each row adds to its own density and the memberships'
    entropy, and is averaged with that of elliptical components of the same means and covariances.
    """
    factors, tables = model.log_factors(state), model.membership_tables(state)
    active, n = state.columns.active, rows.total(rows.weights.sum())
    rank, freedom = active.sum(dtype=n.dtype), jnp.asarray(_FREEDOM, n.dtype)
    variance = freedom / (freedom - 2)

    def totals(x: Array, w: Array) -> tuple[Array, Array]:
        v = model.grid_values(state, x)
        joint = model.log_joint(factors, tables, v)
        p, log_total = model.normalise(joint)
        squared, own = (
            variance * jax.vmap(distances, (0, None))(v, active),
            p * jnp.minimum(w, 1)[None],
        )
        fitted, left_out = student.log_densities(
            squared, own, n * state.weights, state.prior, freedom, rank
        )
        flexible = joint + left_out - fitted
        elliptical = factors[:, None] + left_out + rank / 2 * jnp.log(variance)
        return w @ log_total, w @ (p * (flexible + elliptical)).sum(0)

    log_likelihood, both = rows.sum(totals)
    objective = mm.objective(state, log_likelihood, n)
    if state.config._recipe.score == "objective":
        return objective, -objective
    return objective, (both - state.marginals.optimism.sum()) / (2 * n)
