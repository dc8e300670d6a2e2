"""Objectives, and the scores by which runs are compared."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import model
from ..runtime.linalg import squared_lengths
from ..runtime.rows import Rows
from ..starts import student
from ..state import State
from .base import Preset

_FREEDOM = 8  # of the elliptical counterpart: tails between a Gaussian's and the heaviest start's


def negative_log_likelihood(state: State, log_likelihood: Float[Array, ""]) -> Float[Array, ""]:
    return -log_likelihood


def by_objective(
    rows: Rows, state: State, preset: Preset
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The score is minus the objective."""
    likelihood = model.mean_log_likelihood(rows, state, preset.marginals(state))
    objective = preset.objective(state, likelihood)
    return objective, -objective


def penalised(
    rows: Rows, state: State, preset: Preset
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The in-sample likelihood rewards collapse, and lets one component swallow two clusters.

    This score therefore takes off what each row adds to its own density and the memberships'
    entropy, and is averaged with that of elliptical components of the same means and covariances.
    """
    factors, log_joint = model.log_factors(state), model.log_joint(state, preset.marginals(state))
    active, n = state.columns.active, rows.total(rows.weights.sum())
    rank, freedom = active.sum(dtype=n.dtype), jnp.asarray(_FREEDOM, n.dtype)
    variance = freedom / (freedom - 2)

    def totals(x: Float[Array, "r k"], w: Float[Array, " k"]) -> tuple:
        v = model.standard_sources(state, x)
        joint = log_joint(v)
        p, log_total = model.normalise(joint)
        squared = variance * jax.vmap(squared_lengths, (0, None))(v, active)
        own = p * jnp.minimum(w, 1)[None]
        fitted, left_out = student.log_densities(
            squared, own, n * state.weights, state.solver.shrinkage, freedom, rank
        )
        flexible = joint + left_out - fitted
        elliptical = factors[:, None] + left_out + rank / 2 * jnp.log(variance)
        return w @ log_total, w @ (p * (flexible + elliptical)).sum(0)

    log_likelihood, both = rows.sum(totals)
    score = (both - state.solver.memory.overfit.sum()) / (2 * n)
    return preset.objective(state, log_likelihood / n), score
