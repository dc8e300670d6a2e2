"""A whole fit: several runs, and the best of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, Real

from .. import mm, presets
from ..config import Config, integer
from ..inputs import advice, health, validation
from ..runtime import meshes
from ..runtime.compiling import Program, is_traced
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..starts.base import TIE
from ..state import Result
from . import initial, loop
from .progress import Report, reporter


class _Search(NamedTuple):
    best: Any  # a `Result`
    overlap: Any  # whether the first start's clusters do, so that the later ones are rivals
    done: Any  # restarts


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
    """`fit`, on rows that have passed validation. Components past `used` are spare."""
    rows, valid, few = initial.search_rows(rows, key, config)
    best = _best_run(few, key, m, used, config, count, report)
    if few is rows:
        return best
    state = initial.for_all_rows(rows, valid, best.state)
    return loop.converge(rows, valid, state, None, report, "all rows")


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
    traced, preset = is_traced(rows, key), presets.of(config)
    rivals = preset.rivals
    if rows.mesh is None and not traced:
        loop.anticipate(rows, *initial.anticipate(rows, key, m, config))
    rows, sample, shared = initial.prepare(rows, key, used, config)

    def restart(so_far: _Search, label: str = "") -> _Search:
        report(label, 0, None)
        p, overlap = initial.partition(
            rows, sample, shared, key, so_far.done, so_far.overlap, m=m, start=preset.start
        )
        state = mm.begin(rows, p, shared, config=config, steps=preset.first_steps)
        return _Search(loop.converge(rows, shared.valid, state, p, report, label), overlap, None)

    def wanted(so_far: _Search) -> Any:
        return so_far.done < (count or 1 + rivals * so_far.overlap.astype(np.int32))

    def keep_best(so_far: _Search) -> _Search:
        new, first = restart(so_far), so_far.done == 0
        best = choose(first | _beats(new.best, so_far), new.best, so_far.best)
        return _Search(best, so_far.overlap | (first & new.overlap & (rivals > 0)), so_far.done + 1)

    so_far = _Search(None, np.False_, np.int32(0))
    if traced and (count or 1 + rivals) > 1:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(restart, so_far).best)
        return lax.while_loop(wanted, keep_best, so_far._replace(best=blank)).best
    total = f"/{count}" if count else ""
    best, overlap, _ = restart(so_far, f"start 1{total}")
    so_far = _Search(best, np.bool_(not traced and rivals and overlap), np.int32(1))
    while wanted(so_far):
        new = restart(so_far, f"start {so_far.done + 1}{total}").best
        best = new if _beats(*jax.device_get((new, so_far))) else so_far.best
        so_far = _Search(best, so_far.overlap, so_far.done + np.int32(1))
    return so_far.best


def _beats(new: Result, so_far: _Search) -> Bool[Array, ""]:
    """A rival must gain half a nat for each entry of the means and matrices, as chance can."""
    best, real = so_far.best, new.score.dtype
    m, r = (best.state.weights > 0).sum(dtype=real), best.state.columns.active.sum(dtype=real)
    margin = TIE + so_far.overlap.astype(real) * m * r * (r + 1) / 2 / best.state.n_rows
    sound, was_sound = health.ended_well(new.status), health.ended_well(best.status)
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + margin))
