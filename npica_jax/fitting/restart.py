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
from ..constants import DOUBT_MARGIN, TIES_MARGIN, TRIAL_STEPS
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
from .loop import run_rows, trial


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
    starts, count = _search(rows, sample, stats, key, index, used, m=m, start=start)
    # So that both starts share the programs that follow.
    config = changed(config, start=None)

    def begun(posterior: Float[Array, "n m"]) -> State:
        return initial.begin(rows, posterior, stats, used, True, config)

    if starts.shape[1] == 1:
        posterior, limit = _pick(rows, starts, 0), None if run_on else np.int32(0)
        return run_rows(rows, begun(posterior), posterior, limit, report=report, stage=stage)
    n_tried = loops.counts(count)
    trial_steps = (n_tried > 1).astype("int32") * min(TRIAL_STEPS, config.max_iter)

    def iteration(i: Any, so_far: tuple[Result, Any]) -> tuple[Result, Any]:
        (best, first_doubt), posterior, is_trial = so_far, _pick(rows, starts, i), i < n_tried
        state, limit = loops.cond(
            is_trial,
            lambda: (begun(posterior), trial_steps),
            lambda: (best.state, np.int32(config.max_iter)),
        )
        shown = silent if report is silent or is_trial else report
        new, doubt = trial(rows, state, posterior, limit, is_trial, shown, stage)
        score, wins, first_doubt = _compared(new, best, doubt, first_doubt, i, n_tried)
        kept = loops.cond(wins, lambda: dataclasses.replace(new, score=score), lambda: best)
        return kept, first_doubt

    blank = jax.eval_shape(functools.partial(_no_result, m=m), stats, config)
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), blank)
    return loops.fori_loop(n_tried + int(run_on), iteration, (nothing, nothing.score))[0]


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
) -> tuple[Float[Array, "n starts m"], Int[Array, ""]]:
    """Each start's responsibilities, and how many are worth trying."""
    key = jax.random.fold_in(key, index)
    p, n_tried = start(Task(key, m, jnp.int32(used), stats, rows, sample or rows))
    return jnp.moveaxis(p, 2, 0), jnp.int32(n_tried)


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
    new: Result,
    best: Result,
    doubt: Float[Array, ""],
    first_doubt: Float[Array, ""],
    i: Int[Array, ""],
    n_tried: Int[Array, ""],
) -> tuple[Float[Array, ""], Bool[Array, ""], Float[Array, ""]]:
    """Iteration i's score, whether it replaces the best so far, and the first trial's doubt.

    The first trial and the final run always do.

    The candidates' vote is a better guide than the objective, so every other start must beat it by
    a margin. That is half a nat for each entry of the covariances, which is what chance can gain.
    It is larger for tied columns, since separating their values lowers the objective without
    finding a cluster, and larger for a start whose memberships are less sure.
    """
    state, (scale, _, active) = new.state, new.state.columns
    errors = point_masses.largest_errors(state.solver.point_masses, state.columns)
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    margin = m * r * (r + 1) / 4 / state.n_rows + TIES_MARGIN * (errors**2).sum(where=active)
    margin += DOUBT_MARGIN * jnp.maximum(doubt - first_doubt, 0)
    certain = (i == 0) | (i == n_tried)
    new = dataclasses.replace(new, score=new.score - jnp.where(certain, 0, margin))
    return new.score, certain | ranking.beats(new, best), jnp.where(i == 0, doubt, first_doubt)
