"""A preset is a record of functions: one rule for each step, a start, a stop and a score."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..component import Rule
from ..config import Config
from ..ica.shrinkage import Shrink
from ..ica.whitening import Moments
from ..inputs.survey import Survey
from ..model import Kernel
from ..runtime.rows import Rows
from ..starts.base import Task
from ..state import State
from .stopping import Stop


class Steps(NamedTuple):
    """The rules for Steps 3 and 4. Step 2 has only one."""

    moments: Callable[[Float[Array, "r k"], Float[Array, " k"], Bool[Array, " r"]], Moments]  # 3a
    shrink: Shrink  # 3b, across components
    whiten: Rule  # 3b
    bandwidths: Rule  # for Step 4, but set first, since an ICA criterion may need them
    unmix: Rule  # 3c; it leaves the sources binned
    densities: Rule  # 4


class Preset(NamedTuple):
    survey: Callable[[Rows, Config], Survey]
    start: Callable[[Task], State]
    first_steps: Steps  # from given memberships, with no earlier state
    marginals: Callable[[State], Float[Array, "m r G"]]  # the log tables that Step 1 reads
    steps: Steps
    kernel: Kernel  # of N_h
    # From a state and the mean log normaliser of its Step 1.
    objective: Callable[[State, Float[Array, ""]], Float[Array, ""]]
    stop: Stop
    # The objective, and the score that ranks restarts.
    score: Callable[[Rows, State, "Preset"], tuple[Float[Array, ""], Float[Array, ""]]]
    n_restarts: int
    restarts_on_subsample: bool  # on large data; the winner then runs on all rows
