"""A preset is a record of functions: a start, the two halves of a step, an objective and a stop."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..component import Component, Members
from ..e_step.expectation import Expected, Statistic
from ..ica.whitening import Spread
from ..starts.base import Starts, Task
from ..starts.survey import Surveyor
from ..state import State
from .stopping import Stop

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
    warm_up: int = 0  # steps with the start's responsibilities held
    smoothed: "Preset | None" = None  # whose objective is `smoothed_objective`, if not its own
