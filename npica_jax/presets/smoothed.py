"""NSMM-ICA proper: a majorisation-minimisation algorithm for the smoothed objective.

The E-step reads N_h q. The initialisation fixes the bandwidths and the grids, and a new unmixing
matrix is accepted only if it does not raise the majoriser.
"""

from jaxtyping import Array, Float

from ..config import Config, changed, unmixes
from ..densities import Kde, Table, kernels
from ..e_step.members import Members
from ..ica import guard, methods, newton, whitening
from ..ica.guard import Candidate
from ..ica.methods import Problem, Updated
from ..ica.whitening import Spread
from ..starts import column_stats, kmeans
from ..state import Component, State
from . import stopping
from .base import (
    Initialisation,
    Objective,
    Prediction,
    Preset,
    log_smoothed,
    reset,
    with_bandwidths,
)


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood


def density(c: Component, of: State | Members) -> Kde:
    return kernels.kde(c.bandwidths / c.scale, of.config)


def update(members: Members, c: Component, marginals: Table) -> Updated:
    method, spread = methods.of(members.config), whitening.centre(members, c, members.sums)
    c, refit = c.recentred(spread.mean), guard.refit(members, density)

    def whitened() -> Component:
        return method.whiten(members, c, spread)

    def baseline() -> Candidate:
        evaluated = guard.with_majoriser(members, c, marginals, members.log_density)
        return guard.unless_worse(members, refit(c), evaluated)

    move = newton.at_unit_variance(spread)
    return method.propose(Problem(members, c, refit, whitened, baseline, move))


def first(members: Members, c: Component, spread: Spread) -> Updated:
    method, refit = methods.of(members.config), guard.refit(members, density)
    c = method.first_whitener(members, c, spread, members.columns.scale)
    c = method.widened(members, with_bandwidths(members, method.first_rotation(members, c)))
    return method.propose(methods.from_white(members, c, refit, newton.rotation))


def _kernel_settings(config: Config) -> Config:
    kept = reset(config, keep=("_preset", "grid_size", "bandwidth"))
    return kept if unmixes(config) else changed(kept, ica="none")


OBJECTIVE = Objective(log_smoothed(density), objective)
PRESET = Preset(
    initialisation=Initialisation(
        column_stats.with_rounding, kmeans.start, whitening.moments, first
    ),
    objective=OBJECTIVE,
    statistic=whitening.moments,
    update=update,
    stop=stopping.objective_stalls,
    prediction=Prediction(OBJECTIVE.marginals, _kernel_settings),
)
