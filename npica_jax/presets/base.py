"""A preset is a record of functions, which the shared algorithm calls.

This file defines that record, and the functions that more than one preset uses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import Config, changed, settings
from ..constants import BANDWIDTH_RATE
from ..densities import Kde, pooled
from ..e_step.expectation import Statistic
from ..e_step.members import Members
from ..e_step.rowwise import RowPenalty, no_row_penalty
from ..ica import rules
from ..ica.methods import Updated
from ..ica.whitening import Spread
from ..runtime.linalg import TINY
from ..runtime.rows import Rows
from ..starts import Starts, Task
from ..starts.column_stats import Describe
from ..state import Component, Limits, State, components
from .stopping import Stop

_PAPER_FACTOR = 0.5  # the coefficient in the paper's bandwidth rule
_PLAIN: dict[str, Any] = {
    k: v for k, v in settings(Config()).items() if k not in ("shrinkage", "tol")
}

Tables = Callable[[State], Float[Array, "m r G"]]  # log densities on the grid


class Initialisation(NamedTuple):
    """The way from the rows to a first state."""

    describe: Describe  # measures the columns
    start: Callable[[Task], Starts]  # finds the first responsibilities
    moments: Statistic  # the sums for Step 3a
    first: Callable[[Members, Component, Spread], Updated]  # Steps 3b to 4, with no earlier matrix
    warm_up: int = 0  # the number of steps that keep the first responsibilities
    on_subsample: bool = False  # whether restarts on large data are run on a subsample


class Objective(NamedTuple):
    marginals: Tables  # the source densities that it reads
    # Takes a state, its `marginals`, and the rows' mean log likelihood under them.
    value: Callable[[State, Float[Array, "m r G"], Float[Array, ""]], Float[Array, ""]]
    row_penalty: RowPenalty = no_row_penalty
    counted: Callable[[Rows, Limits], Rows] = lambda rows, _: rows  # the rows that it is a mean of


class Prior(NamedTuple):
    """How a preset's prior on each component is set. The defaults are those of having none."""

    # Replaces the first moments by the prior's. It is also given the active columns, and whether
    # the responsibilities come from a fit.
    settle: Callable[[Spread, Bool[Array, " r"], Bool[Array, ""]], Spread] = lambda own, *_: own
    renew: Callable[[State], State] = lambda state: state  # after a stream has brought more rows
    allows_empty: bool = False  # whether a component stays well defined with few rows or none


class Prediction(NamedTuple):
    marginals: Tables  # the source densities that memberships are computed from
    config: Callable[[Config], Config]  # resets the settings that `marginals` does not read


class Preset(NamedTuple):
    initialisation: Initialisation
    objective: Objective  # what the E-step reads, and runs are ranked by
    statistic: Statistic  # what the E-step sums for `update`
    # Steps 3 and 4 of one component. It is also given the marginals that the E-step read.
    update: Callable[[Members, Component, Float[Array, "r G"]], Updated]
    stop: Stop
    prediction: Prediction
    prior: Prior = Prior()
    penalised: bool = False  # whether `smoothed_objective` is the default's, or the paper's


def log_marginals(state: State) -> Float[Array, "m r G"]:
    """The tables of log q."""
    return state.densities.log_density


def log_smoothed(density: Callable[[Component, State], Kde]) -> Tables:
    """The function from a state to its tables of log N_h q, for a preset's `density`."""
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


def reset(config: Config, keep: tuple[str, ...] = ()) -> Config:
    """The default preset's static settings, except for those to keep."""
    plain = {**_PLAIN, "_preset": "default"}
    return changed(config, **{k: v for k, v in plain.items() if k not in keep})


UNSMOOTHED = Prediction(log_marginals, reset)
