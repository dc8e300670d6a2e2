"""The outer loop: `run` is `while_loop(step)`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, objective, presets
from ..inputs import advice, placement, validation
from ..presets.stopping import Evidence
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.loops import choose
from ..runtime.messages import Report, progress_bar, silent
from ..runtime.rows import Rows
from ..state import Result, State, Status
from . import subsample


class _Loop(NamedTuple):
    state: State
    n_iter: Int[Array, ""]  # negative during the warm-up
    limit: Int[Array, ""]
    going: Bool[Array, ""]
    evidence: Evidence
    history: Float[Array, " states"]  # entry i is the objective after i steps


@public
def run(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Result:
    """Step until convergence, failure or `max_iter`.

    A state carries over what its start settled: any subspace, the columns' scales and ties, and,
    but for the paper preset, the bandwidths and any penalty, which draws each component toward its
    first covariance. That suits the same rows, or others like them. For rows that differ, renew it
    all: `state = init_from(X, predict_proba(state, X), state.config)`.

    Args:
        state: where to begin.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.
        progress: show a progress bar; not under jit.

    Returns:
        The last finite state, with the run's status, history and score.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.run(npica.init(jax.random.key(0), X, 2), X)
        >>> npica.Status(int(result.status)).name
        'CONVERGED'
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    with progress_bar(progress, state.config.max_iter, view.rows, state) as report:
        result = loops.drive(run_rows, view.rows, view.state, report=report)
    return advice.on_rules(view.result(result))


def run_rows(
    rows: Rows,
    state: State,
    limit: Any = None,
    warm_up: Any = np.True_,
    report: Report = silent,
    stage: str = "run",
) -> Result:
    """`run` on checked rows, for at most `limit` steps.

    If the rows come with responsibilities, the preset's `warm_up` goes first, with those held.
    """
    loop = _steps(rows, state, limit, warm_up, functools.partial(report, stage))
    return _finish(rows.with_posterior(None), loop)


def warmed_up(rows: Rows, state: State) -> State:
    """After the preset's warm-up alone, if it has one."""
    if not presets.of(state.config).warm_up:
        return state
    return _steps(rows, state, np.int32(0), np.True_, lambda *_: None).state


def _steps(rows: Rows, state: State, limit: Any, warm_up: Any, report: Callable) -> _Loop:
    has_warm_up = presets.of(state.config).warm_up > 0
    limit = np.int32(state.config.max_iter) if limit is None else limit
    first = _begin(state, np.False_ if rows.posterior is None else warm_up, limit)
    rows = _with_any_posterior(rows, state) if has_warm_up else rows.with_posterior(None)

    def step(loop: _Loop) -> _Loop:
        loop = _step(rows, loop)
        report(loop.n_iter, loop.state.solver.last_objective)
        return loop

    return loops.while_loop(lambda loop: loop.going, step, first)


def _with_any_posterior(rows: Rows, state: State) -> Rows:
    """Zeros, which are never read, let a run use the program that was compiled for the warm-up.

    A second one would add an eighth to a first fit, and more under the user's jit.
    """
    if rows.posterior is not None or rows.mesh is not None or subsample.is_large(rows):
        return rows
    return rows.with_posterior(placement.place(np.zeros((len(rows.X), len(state.means))), rows.X))


@compiled
def _begin(state: State, warm_up: Any, limit: Int[Array, ""]) -> _Loop:
    zero = jnp.zeros_like(state.n_rows)
    n_iter = jnp.int32(jnp.where(warm_up, -presets.of(state.config).warm_up, 0))
    going = (state.status == Status.RUNNING) & (n_iter < limit)
    history = jnp.zeros(state.config.max_iter + 1, zero.dtype)
    return _Loop(state, n_iter, limit, going, Evidence(zero, zero + jnp.inf), history)


@on_rows()
def _step(rows: Rows, loop: _Loop) -> _Loop:
    old, warming = loop.state, loop.n_iter < 0
    new, info = mm.iterate(rows, old, held=False if rows.posterior is None else warming)
    evidence = choose(warming, loop.evidence, presets.of(old.config).stop(loop.evidence, old, new))
    healthy = new.status == Status.RUNNING
    n_iter = jnp.where(healthy, loop.n_iter + 1, loop.n_iter)
    history = loop.history.at[jnp.maximum(loop.n_iter, 0)].set(info.objective)
    going = healthy & ~evidence.converged & (n_iter < loop.limit)
    return _Loop(new, n_iter, loop.limit, going, evidence, history)


@on_rows()
def _finish(rows: Rows, loop: _Loop) -> Result:
    state = loop.state
    last = objective.evaluate(rows, state, presets.of(state.config))
    ending = jnp.where(loop.evidence.converged, Status.CONVERGED, Status.MAX_ITER)
    ending = jnp.where(jnp.isfinite(last), ending, Status.SINGULAR)
    status = jnp.where(state.status == Status.RUNNING, ending, state.status).astype(jnp.int32)
    history = jnp.where(jnp.arange(1, len(loop.history)) < loop.n_iter, loop.history[1:], last)
    score = jnp.where(jnp.isfinite(last) & (status != Status.INVALID_INPUT), -last, -jnp.inf)
    return Result(state, status, jnp.maximum(loop.n_iter, 0), history, score)
