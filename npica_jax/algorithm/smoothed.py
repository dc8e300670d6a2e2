"""NSMM-ICA proper: a majorisation-minimisation algorithm for the smoothed objective.

The E-step reads N_h q. The initialisation fixes the bandwidths and the grids, and a new unmixing
matrix is accepted only if it does not raise the majoriser.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..config import rotates_by_rule
from ..state import Component, State, components
from . import entropy, guard, rules, whitening
from .e_step import Members
from .guard import Updated
from .kernels import Kde, Table
from .paper import Evidence, below, density, with_bandwidths
from .whitening import Spread

# A run ends after this many steps without progress, which is more than refusals alone can cause.
PATIENCE = 5
# With r**2 / 2 angles to adjust, the objective creeps down long after the clusters have settled. So
# beyond this many columns, the tolerance grows as the square of their number.
_WIDE = 8


Tables = Callable[[State], Float[Array, "m r G"]]  # log densities on the grid


def log_smoothed(density: Callable[[Component, State], Kde]) -> Tables:
    """The function from a state to its tables of log N_h q, for a preset's `density`."""
    return lambda state: jax.vmap(lambda c: density(c, state).log_smoothed(c.log_density))(
        components(state)
    )


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood


def update(members: Members, c: Component, marginals: Table) -> Updated:
    spread = whitening.centre(members, c, members.sums)  # Step 3a
    c, refit = c.recentred(spread.mean), guard.refit(members, density)
    evaluated = guard.with_majoriser(members, c, marginals, members.log_density)
    best = guard.unless_worse(members, refit(c), evaluated)  # Step 4, for the present matrix
    # Steps 3b and 3c. Each new matrix gets a Step 4 of its own, and has to beat that.
    if rotates_by_rule(members.config):
        proposal = rules.rotated(members, whitening.whiten(members, c, spread))
        best, accepted = guard.better(refit(proposal), best)
    elif members.config.ica == "entropy":
        best, accepted = entropy.descend(members, best, refit, entropy.at_unit_variance(spread))
    else:
        accepted = jnp.bool_(True)
    return best.component, accepted


def first(members: Members, c: Component, spread: Spread) -> Updated:
    c = whitening.first_whitener(members, c, spread, members.columns.scale)
    if members.config.ica == "entropy":
        c = entropy.first_rotation(members, c)
    c, refit = with_bandwidths(members, c), guard.refit(members, density)
    best, accepted = refit(c), jnp.bool_(True)
    if rotates_by_rule(members.config):
        best, accepted = guard.better(refit(rules.rotated(members, c)), best)
    elif members.config.ica == "entropy":
        best, accepted = entropy.descend(members, best, refit, entropy.rotation)
    return best.component, accepted


def objective_stalls(evidence: Evidence, old: State, new: State, steps: int = PATIENCE) -> Evidence:
    """Several steps in a row fail to improve on the lowest objective by `tol` per column."""
    r, tol = len(new.columns.scale), new.config.tol
    unit = r * max(r / _WIDE, 1)
    now = new.solver.last_objective / unit
    stalled = below(evidence.lowest / unit - now, now, tol)
    settled = jnp.where(stalled, evidence.settled + 1 / steps, 0)
    return Evidence(settled, jnp.minimum(evidence.lowest, new.solver.last_objective))
