"""One restart: find some starts, give each a short trial, and run on from the best.

The trials and that last run are turns of one loop, so that a traced fit holds the step only once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import presets, tunable
from ..config import Config
from ..constants import TIES_MARGIN, TRIAL_STEPS
from ..e_step import point_masses
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows
from ..runtime.messages import Report, silent
from ..runtime.rows import Rows
from ..starts import Starts, Task, moments
from ..starts.survey import Survey
from ..state import Result, State
from . import initial, ranking, subsample
from .loop import run_rows


def restart(
    rows: Rows,
    survey: Survey,
    key: PRNGKeyArray,
    index: Any,
    config: Config,
    m: int,
    used: int,
    run_on: bool = True,
    report: Report = silent,
    stage: str = "run",
) -> Result:
    """The restart of this `index`. Unless it is to `run_on`, it ends with the best trial."""
    large = subsample.is_large(rows)
    sample = subsample.draw(rows, jax.random.fold_in(key, index)) if large else None
    start = presets.of(config).start if m > 1 else _one_cluster
    starts, counts = _search(rows, sample, survey, key, index, used, m=m, start=start)
    config = tunable.changed(config, start=None)  # so that both starts share what follows

    def with_start(i: Any) -> Rows:
        return rows.with_posterior(_pick(rows.with_posterior(starts), i))

    def begun(given: Rows) -> State:
        return initial.begin(given, survey, used, True, config)

    if starts.shape[1] == 1:
        given = with_start(0)
        limit = None if run_on else np.int32(0)
        return run_rows(given, begun(given), limit, report=report, stage=stage)
    n_tried, n_fitted = loops.counts(counts)
    trial_steps = (n_tried > 1).astype("int32") * min(TRIAL_STEPS, config.max_iter)

    def turn(i: Any, best: Result) -> Result:
        given, is_trial = with_start(i), i < n_tried
        state, limit = loops.cond(
            is_trial,
            lambda: (begun(given), trial_steps),
            lambda: (best.state, np.int32(config.max_iter)),
        )
        shown = silent if report is silent or is_trial else report
        new = run_rows(given, state, limit, is_trial, shown, stage)
        score, wins = _judged(new, best, i, n_tried, n_fitted)
        return loops.cond(wins, lambda: dataclasses.replace(new, score=score), lambda: best)

    blank = jax.eval_shape(functools.partial(_no_result, m=m), survey, config)
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), blank)
    return loops.fori_loop(n_tried + int(run_on), turn, nothing)


def _one_cluster(task: Task) -> Starts:
    """There is nothing to search for."""
    return Starts(jnp.ones_like(task.rows.weights)[None, None], jnp.int32(1))


@on_rows(row_axis=(0, None))
def _search(
    rows: Rows,
    sample: Any,
    survey: Survey,
    key: PRNGKeyArray,
    index: Int[Array, ""],
    used: Int[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Starts],
) -> tuple[Float[Array, "n starts m"], tuple]:
    """Each start's responsibilities; and how many are worth a trial, and how many were fitted."""
    key = jax.random.fold_in(key, index)
    p, *counts = start(Task(key, m, jnp.int32(used), survey, rows, sample or rows))
    return jnp.moveaxis(p, 2, 0), tuple(map(jnp.int32, counts))


_pick = on_rows(row_axis=0)(lambda rows, i: rows.posterior.at[:, i].get(mode="clip"))


@compiled
def _no_result(survey: Survey, config: Config, *, m: int) -> Result:
    """Of the shapes that the first trial replaces."""
    blank = moments.blank_state(m, jnp.int32(m), survey, config)
    history = jnp.zeros(config.max_iter, blank.n_rows.dtype)
    return Result(blank, blank.status, jnp.int32(0), history, blank.n_rows)


@compiled
def _judged(
    new: Result, best: Result, i: Int[Array, ""], n_tried: Int[Array, ""], n_fitted: Int[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Turn i's score, and whether it replaces the best so far, as the first and the last always do.

    The first trial's score has a margin, since the objective is a worse guide than a consensus.
    That is a nat for each entry of the covariances, which chance can gain, and more for tied
    columns, since parting their values lowers the objective without finding a cluster. Another
    start that was fitted has half the margin.
    """
    state, (scale, _, active) = new.state, new.state.columns
    errors = point_masses.largest_errors(state.solver.point_masses, state.columns)
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    ties = TIES_MARGIN * jnp.where(active, errors**2, 0).sum()
    margin = jnp.where(i == 0, 1, 0.5) * (m * r * (r + 1) / 2 / state.n_rows + ties)
    new = dataclasses.replace(new, score=new.score + jnp.where(i < n_fitted, margin, 0))
    return new.score, (i == 0) | (i == n_tried) | ranking.beats(new, best)
