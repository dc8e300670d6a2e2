"""A whole fit: several runs, and the best of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, Real

from ..config import Config, integer
from ..inputs import advice, validation
from ..runtime.compiling import Program, is_traced
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..starts.base import TIE
from ..state import Result, Status
from . import initial, loop
from .progress import Report, reporter


def fit(
    key: PRNGKeyArray,
    X: Real[ArrayLike, "n r"],
    n_components: int,
    config: Config = Config(),
    *,
    n_restarts: int | None = None,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Result:
    """Fit a mixture: `init` and `run`, keeping the best run if there are several.

    Args:
        key: a JAX random key.
        X: the rows (n, r): an array or a data frame of numbers.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        n_restarts: None means one, as the default's start is itself a search. On large data the
            default compares restarts on a subsample, then runs the winner on all rows.
        sample_weight: how many rows each counts for.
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
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight)
    count = integer("n_restarts", 1 if n_restarts is None else n_restarts, 1)
    traced = is_traced(rows, key)
    with reporter(progress, config.max_iter, traced) as report:
        result = (_traced_fit if traced else fit_rows)(
            rows, key, m=m, used=m, config=config, count=count, report=report
        )
    advice.on_bandwidth(result.state)
    return result


def fit_rows(
    rows: Rows, key: PRNGKeyArray, m: int, used: int, config: Config, count: int, report: Report
) -> Result:
    """`fit`, on rows that have passed validation. Components past `used` are spare."""
    few = initial.search_rows(rows, key, config)
    best = _best_run(few, key, m, used, config, count, report)
    if few is rows:
        return best
    state = initial.for_all_rows(rows, best.state)
    return loop.converge(*loop.count_rows(rows), state, None, report, "all rows")


_traced_fit = Program(fit_rows)  # so that a bare `jax.vmap(fit)` compiles once too


def _best_run(
    rows: Rows, key: PRNGKeyArray, m: int, used: int, config: Config, count: int, report: Report
) -> Result:
    """One restart after another, so that memory does not grow with their number."""
    traced = is_traced(rows, key)
    if rows.mesh is None and not traced:
        loop.anticipate(rows, *initial.anticipate(rows, key, m, config))
    rows, shared = initial.prepare(rows, key, used, config)

    def restart(index: Any, label: str = "") -> Result:
        report(label, 0, None)
        memberships = initial.partition(rows, shared, key, index, m=m, config=config)
        state = initial.begin(rows, memberships, shared, config=config)
        return loop.converge(rows, shared.valid, state, memberships, report, label)

    def keep_best(index: Int[Array, ""], best: Result) -> Result:
        new = restart(index)
        return choose((index == 0) | _beats(new, best), new, best)

    if traced and count > 1:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(restart, np.int32(0)))
        return lax.fori_loop(np.int32(0), np.int32(count), keep_best, blank)
    best = restart(np.int32(0), f"start 1/{count}")
    for i in range(1, count):
        new = restart(np.int32(i), f"start {i + 1}/{count}")
        best = new if _beats(*jax.device_get((new, best))) else best
    return best


def _beats(new: Result, best: Result) -> Bool[Array, ""]:
    sound, was_sound = (result.status <= Status.MAX_ITER for result in (new, best))
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + TIE))
