"""A whole fit: several runs, and the best of them."""

import functools
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import ArrayLike, PRNGKeyArray, Real

from ..config import Config, integer
from ..inputs import advice, validation
from ..runtime import control, meshes
from ..runtime.compiling import Program, is_traced, public, rehearse
from ..runtime.rows import Rows
from ..state import Result
from . import initial, loop, ranking, subsample, trials
from .progress import Report, reporter, silent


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
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight, labels)
    count = restart_count(n_restarts)
    traced = is_traced(rows, key)
    with reporter(progress, config.max_iter, traced) as report:
        result = (_traced_fit if traced else fit_rows)(
            rows, key, m=m, used=m, config=config, count=count, report=report
        )
    advice.on_bandwidth(result.state)
    return advice.on_rule(result)


def restart_count(n_restarts: Any) -> int:
    return 1 if n_restarts is None else integer("n_restarts", n_restarts, 1)


def fit_rows(
    rows: Rows,
    key: PRNGKeyArray,
    m: int,
    used: int,
    config: Config,
    count: int,
    report: Report,
) -> Result:
    """`fit`, on rows that have passed the door. Components past `used` get no rows."""

    def work(count: int, report: Report) -> Result:
        few = subsample.to_search(rows, key, config)
        task = trials.Attempt(few, key, initial.surveyed(few, config), m, used, config)
        best = _best_run(task, count, report)
        if few is rows:
            return best
        return loop.converge(rows, subsample.for_all_rows(rows, best.state), report, "all rows")

    rehearse(lambda: work(1, silent), rows, (m, config))
    return work(count, report)


@Program  # so that a bare `jax.vmap(fit)` compiles once too
def _traced_fit(rows: Rows, key: PRNGKeyArray, **settings: Any) -> Result:
    """Under vmap, a lone CPU takes the lanes in turn.

    Side by side each would wait for the slowest and take every branch, and compile more slowly.
    """
    whole: Any = functools.partial(fit_rows, **settings)
    if not meshes.is_lone_cpu():
        return whole(rows, key)
    once, constants = jax.closure_convert(whole, rows, key)  # or vmap would trace it again
    # `sequential_vmap` cannot be differentiated, so derivatives go round it.
    in_turn = jax.custom_jvp(lambda *arguments: sequential_vmap(once)(*arguments))
    in_turn.defjvp(functools.partial(jax.jvp, once))
    return in_turn(rows, key, *constants)


def _best_run(task: trials.Attempt, count: int, report: Report) -> Result:
    """One restart after another, so that memory does not grow with their number."""
    traced = is_traced(task.rows, task.key)

    def restart(i: Any, best: Any) -> Result:
        label = "" if traced else f"start {i + 1}/{count}"
        report(label, 0, None)
        new = trials.started(task, i, task.config.max_iter, report, label)
        return new if best is None else ranking.keep(task.rows, i, new, best)

    if count == 1:
        return restart(np.int32(0), None)
    return control.do_while(restart, lambda i, _: i < count, traced)
