"""A preset is a record of functions: one rule for each step, a start, a stop and a score."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from ..component import Rule, Spread
from ..ica.whitening import Moments
from ..inputs.survey import Surveyor
from ..starts.base import Task
from ..state import State
from .stopping import Stop

Tables = Callable[[State], Float[Array, "m r G"]]  # of log densities


class Steps(NamedTuple):
    """The rules for Steps 3 and 4. Step 2 has only one."""

    moments: Callable[[Float[Array, "r k"], Float[Array, " k"], State], Moments]  # 3a
    shrink: Callable[[Spread, State], tuple[Spread, State]]  # 3b, across components
    whiten: Rule  # 3b
    bandwidths: Rule  # for Step 4, but set first, since an ICA criterion may need them
    unmix: Rule  # 3c; it leaves the sources binned
    densities: Rule  # 4


class Preset(NamedTuple):
    survey: Surveyor
    start: Callable[[Task], Float[Array, "m n"]]  # memberships
    rivals: int  # how many more starts a fit tries if the clusters of the first overlap
    first_steps: Steps  # from the start's memberships, with no earlier state
    given_steps: Steps  # the same from a user's, which may be far from any fit
    warm_up: int  # how many steps then follow with those memberships held
    marginals: Tables  # what Step 1 reads
    steps: Steps
    # From a state, its `marginals` and the mean log normaliser of its Step 1. It ranks restarts.
    objective: Callable[[State, Float[Array, "m r G"], Float[Array, ""]], Float[Array, ""]]
    stop: Stop
    predictive: Tables  # what `predict` reads
    smoothed: "Preset | None"  # whose objective is `smoothed_objective`, if not its own
    spare_components: bool  # whether its rules can carry components of weight zero
    # Readies a state for this many rows. With it, large data are searched on a subsample.
    from_subsample: Callable[[State, Float[Array, ""]], State] | None
