"""The outer loop: `run` is `while_loop(step)`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, presets
from ..algorithm.paper import Evidence
from ..algorithm.smoothed import PATIENCE, objective_stalls
from ..inputs import advice, placement, validation
from ..inputs.view import View
from ..missing.draws import FEWEST_IN_STEPS
from ..runtime import compiling, loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.loops import choose
from ..runtime.messages import Report, progress_bar, silent
from ..runtime.rows import Rows
from ..state import Result, State, Status
from . import subsample

# Outside jit, a call from Python adds a quarter to a step on few rows. So if X has at most the
# first number of values for all the components together, a call takes the second number of steps.
# Python still sees Ctrl-C, and shows progress, between the calls.
_FEW_VALUES, _STEPS_IN_A_CALL = 2**17, 16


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
    """Take steps until the fit converges, fails or reaches `max_iter`.

    A state keeps what was set when it was initialised. That is any subspace, and the columns'
    scales and ties. Except under the paper preset it is also the bandwidths. For the default it is
    the limits beyond which a row is left out, and the penalty, which draws each component toward
    its first covariance. These suit the same rows, or similar ones. For rows that differ, set them
    afresh with `state = init_from(X, predict_proba(state, X), state.config)`.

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
    return run_view(validation.rows_to_refit(state, X, sample_weight, labels), progress)


def run_view(view: View, progress: bool) -> Result:
    with progress_bar(progress, view.config.max_iter, view.rows, view.state) as report:
        result = compiling.drive(run_rows, view.rows, view.state, report=report)
    return advice.on_rules(view.result(result))


def run_rows(
    rows: Rows,
    state: State,
    posterior: Float[Array, "n m"] | None = None,
    report: Report = silent,
    stage: str = "run",
) -> Result:
    """`run` on checked rows, after the preset's warm-up on any `posterior`."""
    return trial(rows, state, posterior, report=report, stage=stage)[0]


def trial(
    rows: Rows,
    state: State,
    posterior: Float[Array, "n m"] | None = None,
    limit: Any = None,
    warm_up: Any = np.True_,
    report: Report = silent,
    stage: str = "run",
) -> tuple[Result, Float[Array, ""]]:
    """A run of at most `limit` steps, and the mean entropy of its last memberships.

    If a `posterior` is given and `warm_up` is true, the preset's warm-up on those responsibilities
    comes first.
    """
    loop = _steps(rows, state, posterior, limit, warm_up, functools.partial(report, stage))
    return _finish(rows, loop)


def warmed_up(rows: Rows, state: State, posterior: Float[Array, "n m"]) -> State:
    """The state after the preset's warm-up alone."""
    if _warm_up_steps(state) == 0:
        return state
    return _steps(rows, state, posterior, np.int32(0), np.True_, lambda *_: None).state


def _warm_up_steps(state: State) -> int:
    return presets.of(state.config).warm_up


def _steps(
    rows: Rows, state: State, posterior: Any, limit: Any, warm_up: Any, report: Callable
) -> _Loop:
    limit = np.int32(state.config.max_iter) if limit is None else limit
    first = _begin(state, np.False_ if posterior is None else warm_up, limit)
    posterior = _or_zeros(posterior, rows, state) if _warm_up_steps(state) > 0 else None

    quick = rows.X.size * len(state.means) <= _FEW_VALUES and not rows.draws_missing
    several = quick and rows.mesh is None and not loops.is_traced(rows, posterior, first)

    def step(loop: _Loop) -> _Loop:
        loop = (_several_steps if several else _one_step)(rows, posterior, loop)
        report(loop.n_iter, loop.state.solver.last_objective)
        return loop

    return loops.while_loop(lambda loop: loop.going, step, first)


def _or_zeros(posterior: Any, rows: Rows, state: State) -> Any:
    """Zeros, which are never read, let a run share the program that was compiled for the warm-up.

    A second program would add an eighth to the time of a first fit, and more under the user's jit.
    """
    if posterior is not None or rows.mesh is not None or subsample.is_large(rows):
        return posterior
    return placement.place(np.zeros((len(rows.X), len(state.means))), rows.X)


@compiled
def _begin(state: State, warm_up: Any, limit: Int[Array, ""]) -> _Loop:
    zero = jnp.zeros_like(state.n_rows)
    n_iter = jnp.int32(jnp.where(warm_up, -_warm_up_steps(state), 0))
    going = (state.status == Status.RUNNING) & (n_iter < limit)
    history = jnp.zeros(state.config.max_iter + 1, zero.dtype)
    return _Loop(state, n_iter, limit, going, Evidence(zero, zero + jnp.inf), history)


def _step(rows: Rows, posterior: Any, loop: _Loop) -> _Loop:
    old, warming = loop.state, loop.n_iter < 0
    new, info = mm.advance(rows, old, posterior, use_posterior=warming)
    evidence = presets.of(old.config).stop(loop.evidence, old, new)
    if rows.draws_missing and rows.max_missing >= FEWEST_IN_STEPS:
        noisy = rows.any_lack(FEWEST_IN_STEPS)
        evidence = choose(noisy, _noise_prevails(loop.evidence, old, new), evidence)
    evidence = choose(warming, loop.evidence, evidence)
    healthy = new.status == Status.RUNNING
    n_iter = jnp.where(healthy, loop.n_iter + 1, loop.n_iter)
    history = loop.history.at[jnp.maximum(loop.n_iter, 0)].set(info.objective)
    going = healthy & ~evidence.converged & (n_iter < loop.limit)
    return _Loop(new, n_iter, loop.limit, going, evidence, history)


_one_step = on_rows(per_row=1)(_step)


@compiled
def _several_steps(rows: Rows, posterior: Any, first: _Loop) -> _Loop:
    def going(loop: _Loop) -> Bool[Array, ""]:
        return loop.going & (loop.n_iter < first.n_iter + _STEPS_IN_A_CALL)

    return loops.while_loop(going, functools.partial(_step, rows, posterior), first)


def _noise_prevails(evidence: Evidence, old: State, new: State) -> Evidence:
    """For tempered draws, whose noise never lets the weights settle, and hides slow progress."""
    return objective_stalls(evidence, old, new, 4 * PATIENCE)


@on_rows()
def _finish(rows: Rows, loop: _Loop) -> tuple[Result, Float[Array, ""]]:
    state = loop.state
    last, doubt = mm.evaluate(rows, state)
    ending = jnp.where(loop.evidence.converged, Status.CONVERGED, Status.MAX_ITER)
    ending = jnp.where(jnp.isfinite(last), ending, Status.SINGULAR)
    status = jnp.where(state.status == Status.RUNNING, ending, state.status).astype(jnp.int32)
    history = jnp.where(jnp.arange(1, len(loop.history)) < loop.n_iter, loop.history[1:], last)
    score = jnp.where(jnp.isfinite(last) & (status != Status.INVALID_INPUT), -last, -jnp.inf)
    return Result(state, status, jnp.maximum(loop.n_iter, 0), history, score), jnp.nan_to_num(doubt)
