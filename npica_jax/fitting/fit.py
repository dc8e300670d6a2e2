"""A whole fit, as a short program of the public parts.

    fit  = best(map over keys of: run(init(key)))
    init = best(map over starts of: a few steps of init_from(start))

Each public function checks its input once, and calls its twin on the checked rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from .. import presets
from ..config import Config, integer
from ..constants import TIES_MARGIN, TRIAL_STEPS
from ..e_step import point_masses
from ..inputs import advice, validation
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.loops import choose
from ..runtime.messages import Report, progress_bar, silent
from ..runtime.rows import Rows
from ..starts import Starts, Task, moments
from ..starts.survey import Survey
from ..state import Result, State
from . import initial, ranking, subsample
from .loop import run_rows, warmed_up


@public
def fit(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    n_components: int,
    config: Config = Config(),
    *,
    n_restarts: int | None = None,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    labels: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Result:
    """Fit a mixture: `init` and `run`, keeping the best run if there are several.

    Args:
        key: a JAX random key.
        X: the rows (n, r): an array or a data frame of numbers.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        n_restarts: how many times to start afresh; None means once. On large data the default
            compares restarts on a subsample, then runs the winner on all rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.
        progress: show a progress bar; not under jit.

    Returns:
        The best-scoring run that did not fail. Its `state` is the model. Check its `status`, since
        nothing is raised even if every run fails.

    Raises:
        ValueError: for bad settings, shapes or values. Bad traced values give a status instead.

    Example:
        >>> import jax, npica_jax as npica
        >>> sim = npica.simulate(0, 250, 2, 2)
        >>> result = npica.fit(jax.random.key(0), sim.X, n_components=2)
        >>> npica.Status(int(result.status)).name
        'CONVERGED'
        >>> npica.error_rate(sim.labels, npica.predict(result.state, sim.X)) < 0.02
        True
    """
    validation.check_key(key)
    view, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    settings = {"m": m, "used": m, "config": view.config, "n_restarts": restart_count(n_restarts)}
    with progress_bar(progress, config.max_iter, view.rows, key) as report:
        result = view.result(loops.drive(fit_rows, view.rows, key, **settings, report=report))
    advice.on_bandwidth(result.state)
    return advice.on_rules(result)


def fit_rows(
    rows: Rows,
    key: PRNGKeyArray,
    m: int,
    used: int,
    config: Config,
    n_restarts: int,
    report: Report = silent,
) -> Result:
    """`fit` on checked rows. Components past `used` get no rows."""
    few = subsample.to_search(rows, key, config)
    survey = initial.surveyed(few, config)

    def restart(i: Any) -> Result:
        stage = f"start {i + 1}/{n_restarts}"
        report(stage, 0, None)
        state = init_rows(few, survey, jax.random.fold_in(key, i), m, used, config)
        return run_rows(few, state, report=report, stage=stage)

    if n_restarts == 1:
        result = restart(0)
    else:
        result = ranking.best_of(few, loops.stacked(restart, n_restarts))
    if few is rows:
        return result
    state = subsample.for_all_rows(rows, result.state)
    return run_rows(rows, state, report=report, stage="all rows")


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
    briefly, and the best is returned. Above 16,384 rows the default's start is a whole fit to a
    subsample.

    Args:
        key: a JAX random key.
        X: the rows.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The state from which `fit` runs, given the same key and one restart.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.init(jax.random.key(0), X, 2).unmixing.shape
        (2, 2, 2)
    """
    validation.check_key(key)
    view, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    state = loops.drive(_first_start, view.rows, key, m=m, config=view.config)
    return advice.on_bandwidth(view.outward(state))


def _first_start(rows: Rows, key: PRNGKeyArray, m: int, config: Config) -> State:
    few = subsample.to_search(rows, key, config)
    state = init_rows(few, initial.surveyed(few, config), jax.random.fold_in(key, 0), m, m, config)
    return state if few is rows else subsample.for_all_rows(rows, run_rows(few, state).state)


def init_rows(
    rows: Rows, survey: Survey, key: PRNGKeyArray, m: int, used: int, config: Config
) -> State:
    """`init` on checked rows, whose columns have been surveyed."""
    sample = subsample.draw(rows, key) if subsample.is_large(rows) else None
    start = presets.of(config).start if m > 1 else _one_cluster
    starts, (n_tried, n_fitted) = _search(rows, sample, survey, key, used, m=m, start=start)

    def begun(i: Any) -> tuple[Rows, State]:
        given = rows.with_posterior(_start(rows.with_posterior(starts), i))
        return given, initial.begin(given, survey, used, True, config=config)

    if starts.shape[1] == 1:
        return warmed_up(*begun(0))
    steps = jnp.where(n_tried > 1, min(TRIAL_STEPS, config.max_iter), 0)

    def trial(i: Any, best: Result) -> Result:
        return _better(run_rows(*begun(i), limit=steps), best, i, n_fitted)

    return loops.fori_loop(n_tried, trial, _no_result(survey, m=m, config=config)).state


def restart_count(n_restarts: Any) -> int:
    return 1 if n_restarts is None else integer("n_restarts", n_restarts, 1)


def _one_cluster(task: Task) -> Starts:
    """There is nothing to search for."""
    return Starts(jnp.ones_like(task.rows.weights)[None, None], jnp.int32(1))


@on_rows(row_axis=(0, None))
def _search(
    rows: Rows,
    sample: Any,
    survey: Survey,
    key: PRNGKeyArray,
    used: Int[Array, ""],
    *,
    m: int,
    start: Callable[[Task], Starts],
) -> tuple[Float[Array, "n starts m"], tuple]:
    """Each start's responsibilities; and how many are worth a trial, and how many were fitted."""
    p, *counts = start(Task(key, m, jnp.int32(used), survey, rows, sample or rows))
    return jnp.moveaxis(p, 2, 0), tuple(map(jnp.int32, counts))


_start = on_rows(row_axis=0)(lambda rows, i: rows.posterior[:, i])


@compiled
def _no_result(survey: Survey, *, m: int, config: Config) -> Result:
    """What the first trial replaces."""
    blank, zero = (
        moments.blank_state(m, jnp.int32(m), survey, config),
        jnp.zeros_like(survey.n_rows),
    )
    return Result(blank, blank.status, jnp.int32(0), jnp.zeros(config.max_iter, zero.dtype), zero)


@compiled
def _better(new: Result, best: Result, i: Int[Array, ""], n_fitted: Int[Array, ""]) -> Result:
    """The first trial's score has a margin, since the objective is a worse guide than a consensus.

    That is a nat for each entry of the covariances, which chance can gain, and more for tied
    columns, since parting their values lowers the objective without finding a cluster. Another
    start that was fitted has half the margin.
    """
    state, (scale, _, active) = new.state, new.state.columns
    errors = point_masses.largest_errors(state.solver.point_masses, state.columns)
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    ties = TIES_MARGIN * jnp.where(active, errors**2, 0).sum()
    share = jnp.where(i == 0, 1, jnp.where(i < n_fitted, 0.5, 0))
    margin = share * (m * r * (r + 1) / 2 / state.n_rows + ties)
    new = dataclasses.replace(new, score=new.score + margin)
    return choose((i == 0) | ranking.beats(new, best), new, best)
