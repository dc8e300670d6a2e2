"""One restart: find some starts, give each a short trial, and continue from the best.

The trials and the final run are iterations of one loop, so that a traced fit contains the step only
once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import presets
from ..config import Config, changed
from ..constants import TIES_MARGIN, TRIAL_STEPS
from ..e_step import point_masses
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows
from ..runtime.messages import Report, silent
from ..runtime.rows import Rows
from ..starts import Starts, Task
from ..starts.blank import blank_state
from ..starts.column_stats import ColumnStats
from ..state import Result, State
from . import initial, ranking, subsample
from .loop import run_rows


def restart(
    rows: Rows,
    stats: ColumnStats,
    key: PRNGKeyArray,
    index: Any,
    config: Config,
    m: int,
    used: int,
    run_on: bool = True,
    report: Report = silent,
    stage: str = "run",
) -> Result:
    """The restart with this `index`. If `run_on` is false, it stops after the trials."""
    large = subsample.is_large(rows)
    sample = subsample.draw(rows, jax.random.fold_in(key, index)) if large else None
    start = presets.of(config).initialisation.start if m > 1 else _one_cluster
    starts, counts = _search(rows, sample, stats, key, index, used, m=m, start=start)
    # So that both starts share the programs that follow.
    config = changed(config, start=None)

    def begun(posterior: Float[Array, "n m"]) -> State:
        return initial.begin(rows, posterior, stats, used, True, config)

    if starts.shape[1] == 1:
        posterior, limit = _pick(rows, starts, 0), None if run_on else np.int32(0)
        return run_rows(rows, begun(posterior), posterior, limit, report=report, stage=stage)
    n_tried, n_fitted = loops.counts(counts)
    trial_steps = (n_tried > 1).astype("int32") * min(TRIAL_STEPS, config.max_iter)

    def iteration(i: Any, best: Result) -> Result:
        posterior, is_trial = _pick(rows, starts, i), i < n_tried
        state, limit = loops.cond(
            is_trial,
            lambda: (begun(posterior), trial_steps),
            lambda: (best.state, np.int32(config.max_iter)),
        )
        shown = silent if report is silent or is_trial else report
        new = run_rows(rows, state, posterior, limit, is_trial, shown, stage)
        score, wins = _compared(new, best, i, n_tried, n_fitted)
        return loops.cond(wins, lambda: dataclasses.replace(new, score=score), lambda: best)

    blank = jax.eval_shape(functools.partial(_no_result, m=m), stats, config)
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), blank)
    return loops.fori_loop(n_tried + int(run_on), iteration, nothing)


def _one_cluster(task: Task) -> Starts:
    """There is nothing to search for."""
    return Starts(jnp.ones_like(task.rows.weights)[None, None], jnp.int32(1))


@on_rows(row_axis=(0, None))
def _search(
    rows: Rows,
    sample: Any,
    stats: ColumnStats,
    key: PRNGKeyArray,
    index: Int[Array, ""],
    used: Int[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Starts],
) -> tuple[Float[Array, "n starts m"], tuple]:
    """Each start's responsibilities, with `n_tried` and `n_fitted` as in `Starts`."""
    key = jax.random.fold_in(key, index)
    p, *counts = start(Task(key, m, jnp.int32(used), stats, rows, sample or rows))
    return jnp.moveaxis(p, 2, 0), tuple(map(jnp.int32, counts))


@on_rows(row_axis=0, per_row=1)
def _pick(rows: Rows, starts: Float[Array, "n starts m"], i: Int[Array, ""]) -> Float[Array, "n m"]:
    return starts.at[:, i].get(mode="clip")


@compiled
def _no_result(stats: ColumnStats, config: Config, *, m: int) -> Result:
    """A placeholder with the shapes of a result, which the first trial replaces."""
    blank = blank_state(m, jnp.int32(m), stats, config)
    history = jnp.zeros(config.max_iter, blank.n_rows.dtype)
    return Result(blank, blank.status, jnp.int32(0), history, blank.n_rows)


@compiled
def _compared(
    new: Result, best: Result, i: Int[Array, ""], n_tried: Int[Array, ""], n_fitted: Int[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The score of iteration i, and whether its result replaces the best so far.

    The first trial and the final run always do. The first trial also gets a bonus, because the
    candidates' vote is a better guide than the objective. The bonus is one nat for each entry of
    the covariances, which is what chance can gain. It is larger for tied columns, since separating
    their values lowers the objective without finding a cluster. Any other start that comes from a
    fitted mixture gets half the bonus.
    """
    state, (scale, _, active) = new.state, new.state.columns
    errors = point_masses.largest_errors(state.solver.point_masses, state.columns)
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    ties = TIES_MARGIN * jnp.where(active, errors**2, 0).sum()
    margin = jnp.where(i == 0, 1, 0.5) * (m * r * (r + 1) / 2 / state.n_rows + ties)
    new = dataclasses.replace(new, score=new.score + jnp.where(i < n_fitted, margin, 0))
    return new.score, (i == 0) | (i == n_tried) | ranking.beats(new, best)
