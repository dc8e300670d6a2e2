"""A whole fit: several runs, and the best of them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, Real

from .. import health, presets
from ..config import Config, integer
from ..inputs import advice, validation
from ..runtime import control, meshes
from ..runtime.compiling import Program, is_traced, public, rehearse
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..starts.base import TIE
from ..state import Result
from . import initial, loop, subsample
from .progress import Report, reporter, silent


class _Search(NamedTuple):
    best: Any  # a `Result`
    overlap: Any  # whether the first start's clusters do, so that the later ones are rivals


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
        n_restarts: None means one, or for the default four if the clusters overlap. On large data
            the default compares restarts on a subsample, then runs the winner on all rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.
        progress: show a progress bar; not under jit.

    Returns:
        The best-scoring run that did not fail. Its `state` is the model. Check its `status`: if
        every run fails, nothing is raised.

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
    return result


def restart_count(n_restarts: Any) -> int | None:
    return None if n_restarts is None else integer("n_restarts", n_restarts, 1)


def fit_rows(
    rows: Rows,
    key: PRNGKeyArray,
    m: int,
    used: int,
    config: Config,
    count: int | None,
    report: Report,
) -> Result:
    """`fit`, on rows that have passed the door. Components past `used` get no rows."""

    def work(count: int | None, report: Report) -> Result:
        few = subsample.to_search(rows, key, config)
        best = _best_run(few, key, m, used, config, count, report)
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
    return (sequential_vmap(jax.jit(whole)) if meshes.is_lone_cpu() else whole)(rows, key)


def _best_run(
    rows: Rows,
    key: PRNGKeyArray,
    m: int,
    used: int,
    config: Config,
    count: int | None,
    report: Report,
) -> Result:
    """One restart after another, so that memory does not grow with their number."""
    rivals, found = presets.of(config).rivals, initial.surveyed(rows, config)
    traced = is_traced(rows, key)

    def restart(i: Any, so_far: _Search | None) -> _Search:
        label = "" if traced else f"start {i + 1}" + (f"/{count}" if count else "")
        report(label, 0, None)
        rival = np.False_ if so_far is None else so_far.overlap
        held, state, overlap = initial.start(rows, key, i, rival, found, m, used, config)
        new = _Search(loop.converge(held, state, report, label), overlap if rivals else np.False_)
        return new if so_far is None else _keep(i, new, so_far)

    def going(i: Any, so_far: _Search) -> Any:
        return i < (count or 1 + rivals * so_far.overlap.astype(np.int32))

    return control.do_while(restart, going, traced).best


@Program
def _keep(i: Any, new: _Search, so_far: _Search) -> _Search:
    kept = _Search(choose(_beats(new.best, so_far), new.best, so_far.best), so_far.overlap)
    return choose(i == 0, new, kept)


def _beats(new: Result, so_far: _Search) -> Bool[Array, ""]:
    """A rival must gain half a nat for each entry of the means and matrices, as chance can."""
    best, real = so_far.best, new.score.dtype
    m, r = (best.state.weights > 0).sum(dtype=real), best.state.columns.active.sum(dtype=real)
    margin = TIE + so_far.overlap.astype(real) * m * r * (r + 1) / 2 / best.state.n_rows
    sound, was_sound = health.ended_well(new.status), health.ended_well(best.status)
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + margin))
