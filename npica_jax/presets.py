"""The table of the three presets. The shared algorithm calls a preset's functions."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from .algorithm import kmeans, paper, smoothed, whitening
from .algorithm.e_step import CellErrors, Members, Statistic
from .algorithm.guard import Updated
from .algorithm.kernels import Table
from .algorithm.kmeans import Starts, Task
from .algorithm.paper import Evidence
from .algorithm.smoothed import Tables
from .algorithm.whitening import Spread
from .config import Config
from .default import errors, outliers, search
from .default import update as default
from .inputs import column_stats
from .runtime.rows import Rows
from .state import Component, Limits, State


class Preset(NamedTuple):
    name: str

    # The way from the rows to a first state.
    describe: column_stats.Describe  # measures the columns
    start: Callable[[Task], Starts]  # finds the first responsibilities
    moments: Statistic  # the sums for the first Step 3a
    first: Callable[[Members, Component, Spread], Updated]  # Steps 3b to 4, with no earlier matrix

    # An iteration.
    marginals: Tables  # the source densities that the E-step reads
    statistic: Statistic  # what the E-step sums for `update`
    update: Callable[[Members, Component, Table], Updated]  # Steps 3 and 4 of one component
    # Takes a state, its `marginals`, and the rows' mean log likelihood under them.
    objective: Callable[[State, Float[Array, "m r G"], Float[Array, ""]], Float[Array, ""]]
    stop: Callable[[Evidence, State, State], Evidence]  # given the states before and after it

    memberships: Tables = paper.log_marginals  # the source densities that `predict_proba` reads

    # What only the default has.
    cell_errors: CellErrors | None = None
    inliers: Callable[[Rows, Limits], Rows] = lambda rows, _: rows  # the rows that it fits
    warm_up: int = 0  # the number of steps that keep the first responsibilities
    on_subsample: bool = False  # whether restarts on large data are run on a subsample


PAPER = Preset(
    name="paper",
    describe=column_stats.as_given,
    start=kmeans.start,
    moments=whitening.moments,
    first=paper.first,
    marginals=paper.log_marginals,
    statistic=whitening.moments,
    update=paper.update,
    objective=paper.objective,
    stop=paper.weights_settle,
)
SMOOTHED = Preset(
    name="smoothed",
    describe=errors.with_rounding,
    start=kmeans.start,
    moments=whitening.moments,
    first=smoothed.first,
    marginals=smoothed.log_smoothed(paper.density),
    statistic=whitening.moments,
    update=smoothed.update,
    objective=smoothed.objective,
    stop=smoothed.objective_stalls,
    memberships=smoothed.log_smoothed(paper.density),
)
DEFAULT = Preset(
    name="default",
    describe=outliers.robust,
    start=search.start,
    moments=default.moments_without_outliers,
    first=default.first,
    marginals=smoothed.log_smoothed(default.density),
    statistic=default.statistic,
    update=default.update,
    objective=default.objective,
    stop=default.clusters_settle,
    cell_errors=errors.with_costs,
    inliers=outliers.left_out,
    warm_up=default.WARM_UP,
    on_subsample=True,
)
NAMED = {preset.name: preset for preset in (DEFAULT, PAPER, SMOOTHED)}


def of(config: Config) -> Preset:
    """The preset of these settings, with the start that they ask for."""
    preset = config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]
    if config.start == "kmeans":
        return preset._replace(start=kmeans.start)
    if config.start == "search":  # which would be too slow on all the rows of large data
        return preset._replace(start=search.start, on_subsample=True)
    return preset
