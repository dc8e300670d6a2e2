"""Warnings about input that can be fitted, but probably not as its owner means it."""

import numpy as np

from ..algorithm import grid, kernels
from ..config import Config, allows_n_sources, unmixes
from ..runtime.loops import is_traced
from ..runtime.messages import warn
from ..state import Result, State, ended_well
from .arrays import some_rows

# With fewer rows per column than this, a component's shape comes mostly from its prior or by
# chance.
ROWS_PER_COLUMN = 5
_SURVEY_WEIGHT = 5  # below this mean weight, bandwidths narrow by under 30%
_MANY_COLUMNS = 20
_NO_ROTATION = (
    "The ica rule had no effect: each matrix that it returned held NaN, was singular or would have "
    "raised the objective. Check that it returns a rotation."
)
_NO_DENSITY = (
    "The density rule had no effect: each density that it returned was zero, negative or not "
    "finite, or would have raised the objective. A rule should hold from the start, so give it to "
    "fit or init_from."
)


def on_weights(X: np.ndarray, weights: np.ndarray) -> None:
    """Warn of large weights, unless they are whole numbers and the rows could be repeats."""
    mean = float(weights.mean(dtype=float))
    if mean < _SURVEY_WEIGHT:
        return
    if (weights == np.round(weights)).all():
        few = some_rows(X)
        # Counted rows are combinations of a few values, and some of those combinations are rare.
        if weights.min() < _SURVEY_WEIGHT or all(2 * len(np.unique(x)) <= len(x) for x in few.T):
            return
    warn(
        f"sample_weight averages {mean:.4g} and looks like survey weights. Weights count rows, so "
        "the fit will take each row for that many equal ones, and choose too narrow a bandwidth. "
        "Unless they are counts, pass sample_weight / sample_weight.mean()."
    )


def on_width(n: int, r: int, m: int, auto: int, config: Config) -> None:
    """Warn of many columns, if `n_sources` could be set and "auto" would keep at most half."""
    possible = config.n_sources is None and allows_n_sources(config)
    if possible and r >= max(_MANY_COLUMNS, 2 * auto) and n < ROWS_PER_COLUMN * (r + 1) * m:
        warn(
            f"X has few rows for its columns: {n} for {r}, in {m} components. A fit to all the "
            'columns will be slow, and will mostly find chance. Set n_sources="auto", or a number; '
            f"n_sources={r} keeps them all."
        )


def idle_rules(state: State) -> list[str]:
    """A sentence for each rule of the user's that has had no effect on the state."""
    config, solver = state.config, state.solver
    rules = {
        _NO_ROTATION: (config.ica, solver.rule_taken),
        _NO_DENSITY: (config.density, solver.density_taken),
    }
    return [words for words, (rule, taken) in rules.items() if callable(rule) and not taken]


def on_rules(result: Result) -> Result:
    """Return the result. If it ended well, warn of each rule that had no effect."""
    if not is_traced(result) and ended_well(np.asarray(result.status)):
        for words in idle_rules(result.state):
            warn(words)
    return result


def on_bandwidth(state: State, config: Config) -> State:
    """Return the state, and warn if the user's bandwidth is finer than its grids."""
    scale = state.densities.scale
    if not isinstance(config.bandwidth, float):
        return state
    least = kernels.NARROWEST * grid.BEND * grid.cell(config.grid_size)
    if not unmixes(config):
        if is_traced(scale):  # the columns' units are not known yet
            return state
        least *= float(np.asarray(scale).max())
    if config.bandwidth < least:
        warn(
            f"bandwidth={config.bandwidth:g} is finer than the grid, and acts as {least:.2g}. "
            f"Widen it, or raise grid_size from {config.grid_size}."
        )
    return state
