"""A preset is a record of functions: a start, the two halves of a step, an objective and a stop.

The functions here are those that the presets share.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..constants import BANDWIDTH_RATE
from ..densities import Estimator, pooled
from ..e_step.expectation import Charge, Expected, Members, Statistic
from ..ica import rules
from ..ica.whitening import Spread
from ..runtime.linalg import TINY
from ..starts import Starts, Task
from ..starts.survey import Surveyor
from ..state import Component, State, components
from .stopping import Stop

_PAPER_FACTOR = 0.5  # of its bandwidth rule

Tables = Callable[[State], Float[Array, "m r G"]]  # of log densities
Updated = tuple[Component, Bool[Array, ""]]  # and whether it took the matrix proposed to it
# Steps 3 and 4 of one component. They are given what the E-step found, and the tables that it read.
Update = Callable[[Members, Component, Expected, Float[Array, "r G"]], Updated]


class Preset(NamedTuple):
    # The way to a first state.
    survey: Surveyor
    start: Callable[[Task], Starts]
    moments: Statistic
    first: Callable[[Members, Component, Spread], Updated]  # Steps 3b to 4, with no warm start
    # A step.
    marginals: Tables  # what the E-step reads
    statistic: Statistic  # and what it sums
    update: Update
    # From a state, its `marginals` and the mean log normaliser of its E-step.
    objective: Callable[[State, Float[Array, "m r G"], Float[Array, ""]], Float[Array, ""]]
    stop: Stop
    predictive: Tables  # what `predict` reads
    # What only the default has. `prior` replaces the moments that `first` is given, and so lets a
    # component have no rows, or those of a subsample.
    prior: Callable[[Spread, Bool[Array, " r"], Bool[Array, ""]], Spread] | None = None
    charge: Charge | None = None  # what its objective takes from each row's log density
    warm_up: int = 0  # steps with the start's responsibilities held
    smoothed: "Preset | None" = None  # whose objective is `smoothed_objective`, if not its own


def log_marginals(state: State) -> Float[Array, "m r G"]:
    """log q."""
    return state.densities.log_density


def log_smoothed(density: Callable[[Component, State], Estimator]) -> Tables:
    """log N_h q, as a preset's `density` has it."""
    return lambda state: jax.vmap(lambda c: density(c, state).log_smoothed(c.log_density))(
        components(state)
    )


def paper_bandwidth(n_rows: Float[Array, "*m"]) -> Float[Array, "*m"]:
    """The paper's rule, for a source of unit variance in a component of this many rows."""
    return _PAPER_FACTOR * (n_rows + TINY) ** BANDWIDTH_RATE


def with_bandwidths(members: Members, c: Component) -> Component:
    """The bandwidths that `config.bandwidth` gives to the component's present sources."""
    given = members.config.bandwidth
    if given is None:
        return c._replace(bandwidths=paper_bandwidth(members.mass) * c.scale)
    if callable(given):
        h = jnp.where(members.unseen, c.scale, rules.bandwidths(members, c.mean, c.unmixing))
        return c._replace(bandwidths=pooled(h, members.config))
    return c._replace(bandwidths=jnp.full_like(c.scale, given))
