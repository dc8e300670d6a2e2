"""A whole fit, as a short program of the public parts.

    fit  = best(map over keys of: run(init(key)))
    init = best(map over starts of: a few steps from that start)

Each public function checks its input once. It then calls a function, such as `fit_rows`, that works
on checked rows.

A restart finds some starts, gives each a short trial, and continues from the best. The trials and
the final run are iterations of one loop, so that a traced fit contains the step only once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from .. import presets
from ..algorithm.kmeans import Starts, Task
from ..config import Config, integer, stripped
from ..default import errors, outliers
from ..inputs import advice, validation
from ..inputs.column_stats import blank_state
from ..inputs.view import View
from ..runtime import compiling, loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.messages import Report, progress_bar, silent
from ..runtime.rows import Rows
from ..state import ColumnStats, Result, State
from . import initial, ranking, subsample
from .loop import run_rows, trial

# Separating a column's tied values can lower the objective by about its squared error, in standard
# units. An alternative start must win by this many times that.
_TIES_MARGIN = 2
# The objective hardly minds a gap inside a component, so it may prefer a cut across a gap to one
# along it. An alternative must also win by this share of any further entropy in its memberships.
_DOUBT_MARGIN = 0.2
# Starts are compared after this many steps, which picks about as well as running them to the end.
_TRIAL_STEPS = 15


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
        config: the settings.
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
    return fit_view(key, view, m, n_restarts, progress).result


class Fitted(NamedTuple):
    result: Any  # the `Result` that `fit` returns
    # A batch of every restart's `Result`, or None if there was only one. They describe the rows as
    # the algorithm saw them: within any subspace, and on large data a subsample.
    restarts: Any


def fit_view(
    key: PRNGKeyArray, view: View, m: int, n_restarts: int | None, progress: bool
) -> Fitted:
    """`fit` on checked input, with all the restarts as well as the best."""
    given = view.rows, key, view.config
    settings = {"m": m, "used": m, "n_restarts": restart_count(n_restarts)}
    with progress_bar(progress, view.config.max_iter, *given) as report:
        result, restarts = compiling.drive(fit_rows, *given, **settings, report=report)
    result = view.result(result)
    advice.on_bandwidth(result.state, view.given)
    return Fitted(advice.on_rules(result), restarts)


def fit_rows(
    rows: Rows,
    key: PRNGKeyArray,
    config: Config,
    m: int,
    used: int,
    n_restarts: int,
    report: Report = silent,
) -> Fitted:
    """`fit` on checked rows. Of the m components, only the first `used` get any rows."""
    few = subsample.to_search(rows, key, config)
    stats = initial.described(few, config, m)

    def one(i: Any) -> Result:
        stage = f"start {i + 1}/{n_restarts}"
        report(stage, 0, None)
        return restart(few, stats, key, i, config, m, used, report=report, stage=stage)

    restarts = loops.stacked(one, n_restarts) if n_restarts > 1 else None
    result = one(0) if restarts is None else ranking.best_of(few, restarts)
    if few is not rows:
        state = subsample.for_all_rows(rows, result.state)
        result = run_rows(rows, state, report=report, stage="all rows")
    return Fitted(result, restarts)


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
    """A first state, from k-means or from a search among Student's t mixtures.

    `config.start` says which. If the search finds clusters that overlap, a few alternative starts
    are also given some steps each, and the best is returned. With more than 16,384 rows, the
    default preset and the search return a whole fit to a subsample.

    Args:
        key: a JAX random key.
        X: the rows.
        n_components: the number of clusters; static under jit.
        config: the settings.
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
    state = compiling.drive(_first_start, view.rows, key, view.config, m=m)
    return advice.on_bandwidth(view.outward(state), config)


def _first_start(rows: Rows, key: PRNGKeyArray, config: Config, m: int) -> State:
    few = subsample.to_search(rows, key, config)
    stats = initial.described(few, config, m)
    state = restart(few, stats, key, 0, config, m, m, run_on=few is not rows).state
    return state if few is rows else subsample.for_all_rows(rows, state)


def restart_count(n_restarts: Any) -> int:
    return 1 if n_restarts is None else integer("n_restarts", n_restarts, 1)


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
    start = presets.of(config).start if m > 1 else _one_cluster
    starts, count = _search(rows, sample, stats, key, index, used, m=m, start=start)
    config = stripped(config, "steps")

    def begun(posterior: Float[Array, "n m"]) -> State:
        return initial.begin(rows, posterior, stats, used, True, config)

    if starts.shape[1] == 1:
        posterior, limit = _pick(rows, starts, 0), None if run_on else np.int32(0)
        return trial(rows, begun(posterior), posterior, limit, report=report, stage=stage)[0]
    n_tried = loops.counts(count)
    trial_steps = (n_tried > 1).astype("int32") * min(_TRIAL_STEPS, config.max_iter)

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
    inliers = outliers.left_out(sample or rows, stats.limits)
    p, n_tried = start(Task(key, m, jnp.int32(used), stats, rows, inliers))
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
    largest = errors.largest_errors(state)
    m, r = (state.weights > 0).sum(dtype=scale.dtype), active.sum(dtype=scale.dtype)
    margin = m * r * (r + 1) / 4 / state.n_rows + _TIES_MARGIN * (largest**2).sum(where=active)
    margin += _DOUBT_MARGIN * jnp.maximum(doubt - first_doubt, 0)
    certain = (i == 0) | (i == n_tried)
    new = dataclasses.replace(new, score=new.score - jnp.where(certain, 0, margin))
    return new.score, certain | ranking.beats(new, best), jnp.where(i == 0, doubt, first_doubt)
