"""A first state from a key: the preset's starts, each given a short trial."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from .. import presets
from ..config import Config
from ..constants import TIES_MARGIN, TRIAL_STEPS
from ..inputs import advice, validation
from ..runtime import control
from ..runtime.compiling import Program, is_traced, on_rows, public
from ..runtime.rows import Rows
from ..starts.base import Starts, Task
from ..starts.survey import Survey
from ..state import Result, State
from . import initial, loop, ranking, subsample
from .progress import Report, silent


class Attempt(NamedTuple):
    """What all the restarts of a fit share."""

    rows: Rows
    key: PRNGKeyArray
    survey: Survey
    m: int
    used: int  # components; the rest get no rows
    config: Config


@public
def init(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    n_components: int,
    config: Config = Config(),
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    labels: Real[ArrayLike, " n"] | None = None,
) -> State:
    """A starting state, from k-means or, for the default, a consensus of Student's t mixtures.

    Where that consensus has overlapping clusters, it and a few other starts are each stepped
    briefly, and the best is returned.

    Args:
        key: a JAX random key.
        X: the rows.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The state from which `fit`'s first restart would run.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.init(jax.random.key(0), X, 2).unmixing.shape
        (2, 2, 2)
    """
    validation.check_key(key)
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    few = subsample.to_search(rows, key, config)
    task = Attempt(few, key, initial.surveyed(few, config), m, m, config)
    if presets.of(config).warm_up:
        state = started(task, np.int32(0), 0, silent, "").state
    else:  # a single start, which needs no steps
        state = _begin(task, _with(task, _starts(task, np.int32(0))[0], np.int32(0)))
    return advice.on_bandwidth(state if few is rows else subsample.for_all_rows(rows, state))


def started(task: Attempt, restart: Any, max_iter: int, report: Report, label: str) -> Result:
    """Try each start, then run the winner for up to `max_iter` steps.

    That run is one more turn of the trials' loop, so that under jit a step is compiled only once.
    """
    starts, count = _starts(task, restart)
    traced = is_traced(starts)
    count = count if traced else np.int32(max(int(count), 1))  # a rehearsal gives zero
    held, short = presets.of(task.config).warm_up, min(TRIAL_STEPS, task.config.max_iter)

    def turn(i: Any, best: Any) -> Result:
        rows, trial = _with(task, starts, i), (i < count).astype(np.int32)
        fresh = functools.partial(_begin, task, rows)
        state = control.either(i < count, fresh, lambda: best.state, traced) if best else fresh()
        limit = trial * (count > 1).astype(np.int32) * short + (1 - trial) * max_iter
        stage = label if traced or not trial else f"{label}, trial {i + 1}"
        new = loop.steps(rows, state, trial * held, limit, report, stage)
        return _better(i, count, new, best or new)

    return control.do_while(turn, lambda i, _: i <= count, traced)


def _starts(task: Attempt, restart: Any) -> Any:
    rows, key, survey, m, used, config = task
    sample = subsample.draw(rows, key) if subsample.is_large(rows) else None
    start = presets.of(config).start
    return _search(rows, sample, survey, key, np.int32(used), restart, m=m, start=start)


@on_rows(row_axis=(0, None))
def _search(
    rows: Rows,
    sample: Any,
    survey: Survey,
    key: PRNGKeyArray,
    used: Int[Array, ""],
    restart: Int[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Starts],
) -> tuple[Float[Array, "n columns"], Int[Array, ""]]:
    """The starts' responsibilities side by side, and how many are worth a trial."""
    p, count = start(Task(jax.random.fold_in(key, restart), m, used, survey, rows, sample or rows))
    return p.reshape(-1, p.shape[2]).T, count


def _with(task: Attempt, starts: Any, i: Any) -> Rows:
    every = dataclasses.replace(task.rows, posterior=starts)
    return dataclasses.replace(task.rows, posterior=_one(every, i, m=task.m))


@on_rows(row_axis=0)
def _one(rows: Rows, i: Int[Array, ""], *, m: int) -> Float[Array, "n m"]:
    return jax.lax.dynamic_slice_in_dim(rows.posterior, i * m, m, axis=1)


def _begin(task: Attempt, rows: Rows) -> State:
    return initial.begin(rows, task.survey, np.int32(task.used), np.True_, config=task.config)


@Program
def _better(i: Int[Array, ""], count: Int[Array, ""], new: Result, best: Result) -> Result:
    """The first trial's score has a margin, since the objective is a worse guide than a consensus.

    That is a nat for each entry of the covariances, which chance can gain, and more for tied
    columns, since parting their values lowers the objective without finding a cluster.
    """
    state, (scale, errors, active) = new.state, new.state.columns
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    ties = TIES_MARGIN * jnp.where(active, (errors / scale) ** 2, 0).sum()
    margin = jnp.where((i == 0) & (count > 1), m * r * (r + 1) / 2 / state.n_rows + ties, 0)
    new = dataclasses.replace(new, score=new.score + margin)
    return jax.lax.cond(
        (i == 0) | (i == count) | ranking.beats(new, best), lambda: new, lambda: best
    )
