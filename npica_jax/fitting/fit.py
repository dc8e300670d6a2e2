"""A whole fit, as a short program of the public parts.

    fit  = best(map over keys of: run(init(key)))
    init = best(map over starts of: a few steps of init_from(start))

Each public function checks its input once. It then calls a function, such as `fit_rows`, that works
on checked rows.
"""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike, PRNGKeyArray, Real

from ..config import Config, integer
from ..inputs import advice, validation
from ..runtime import loops
from ..runtime.compiling import public
from ..runtime.messages import Report, progress_bar, silent
from ..runtime.rows import Rows
from ..state import Result, State
from . import initial, ranking, subsample
from .loop import run_rows
from .restart import restart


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
    return fit_with_restarts(
        key, X, n_components, config, n_restarts, sample_weight, labels, progress
    ).result


class Fitted(NamedTuple):
    result: Any  # the `Result` that `fit` returns
    # A batch of every restart's `Result`, or None if there was only one. They describe the rows as
    # the algorithm saw them: within any subspace, and on large data a subsample.
    restarts: Any


@public
def fit_with_restarts(
    key: PRNGKeyArray,
    X: Any,
    n_components: int,
    config: Config,
    n_restarts: int | None,
    sample_weight: Any,
    labels: Any,
    progress: bool,
) -> Fitted:
    """`fit`, for a caller that wants all the restarts as well as the best."""
    validation.check_key(key)
    view, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    given = view.rows, key, view.config
    settings = {"m": m, "used": m, "n_restarts": restart_count(n_restarts)}
    with progress_bar(progress, config.max_iter, *given) as report:
        result, restarts = loops.drive(fit_rows, *given, **settings, report=report)
    result = view.result(result)
    advice.on_bandwidth(result.state, config)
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
    state = loops.drive(_first_start, view.rows, key, view.config, m=m)
    return advice.on_bandwidth(view.outward(state), config)


def _first_start(rows: Rows, key: PRNGKeyArray, config: Config, m: int) -> State:
    few = subsample.to_search(rows, key, config)
    stats = initial.described(few, config, m)
    state = restart(few, stats, key, 0, config, m, m, run_on=few is not rows).state
    return state if few is rows else subsample.for_all_rows(rows, state)


def restart_count(n_restarts: Any) -> int:
    return 1 if n_restarts is None else integer("n_restarts", n_restarts, 1)
