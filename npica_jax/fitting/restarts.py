"""A whole fit: several runs, and the best of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, Real

from .. import presets
from ..config import Config, integer
from ..inputs import validation
from ..runtime.compiling import Program, is_traced, on_rows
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
    """Fit a mixture: `init` and `run`, several times, keeping the best run.

    Args:
        key: a JAX random key.
        X: the rows (n, r): an array or a data frame of numbers.
        n_components: the number of clusters; static under jit.
        config: the settings; static under jit.
        n_restarts: None means 3 for the default, and 1 for the paper and smoothed presets. On
            large data the default compares them on a subsample, then runs the winner on all rows.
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
    usual = presets.of(config).n_restarts
    count = integer("n_restarts", usual if n_restarts is None else n_restarts, 1)
    traced = is_traced(rows, key)
    with reporter(progress, config.max_iter, traced) as report:
        return (_traced_fit if traced else _fit)(
            rows, key, m=m, config=config, count=count, report=report
        )


def _fit(
    rows: Rows, key: PRNGKeyArray, m: int, config: Config, count: int, report: Report
) -> Result:
    if not (presets.of(config).restarts_on_subsample and initial.is_large(rows)):
        return _best_run(rows, key, m, config, count, report)
    rows, valid = loop.count_rows(rows)
    X, weights = _subsample(rows, key)
    few = Rows(X, weights, rows.mesh)
    best = _best_run(few, key, m, config, count, report)
    return loop.converge(rows, valid, best.state, report, "all rows")


_traced_fit = Program(_fit)  # so that a bare `jax.vmap(fit)` compiles once too
_subsample = on_rows()(initial.subsample)


def _best_run(
    rows: Rows, key: PRNGKeyArray, m: int, config: Config, count: int, report: Report
) -> Result:
    """One restart after another, so that memory does not grow with their number."""
    if rows.mesh is None and not is_traced(rows, key):
        loop.anticipate(rows, *initial.anticipate(rows, key, m, config))
    rows, shared = initial.prepare(rows, key, m, config)

    def restart(index: Any, label: str = "") -> Result:
        report(label, 0, None)
        state = initial.start(rows, shared, key, index, m=m, config=config)
        return loop.converge(rows, shared.valid, state, report, label)

    def keep_best(index: Int[Array, ""], best: Result) -> Result:
        new = restart(index)
        return choose((index == 0) | _beats(new, best), new, best)

    if count > 1 and is_traced(rows, key):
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
