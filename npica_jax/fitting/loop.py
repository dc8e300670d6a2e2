"""The outer loop.

Under jit or vmap a run is one `lax.while_loop`. Called eagerly, the same loop is entered for a
few iterations at a time, so that Ctrl-C and the progress bar are served in between.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, objective, presets
from ..inputs import advice, validation
from ..inputs.limits import FIT_DRAWS
from ..presets.stopping import Evidence
from ..runtime.compiling import SMALL, is_traced, on_rows, public
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..state import Result, State, Status
from .progress import Report, reporter

_WORK_PER_CALL = 2e7  # rows x columns x components x iterations: a fraction of a second
_BAND = 5  # about one part in this many of a kernel matrix is built
_USUAL_PASSES = 10  # ICA from a warm start seldom takes more


class _Loop(NamedTuple):
    state: State
    n_iter: Int[Array, ""]  # negative during the warm-up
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

    A state carries over what its start settled: the columns' scales, ties and redundancies, and,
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
    return run_rows(validation.rows_to_refit(state, X, sample_weight, labels), state, progress)


def run_rows(rows: Rows, state: State, progress: bool) -> Result:
    """`run`, on rows that have passed the door."""
    with reporter(progress, state.config.max_iter, is_traced(rows, state)) as report:
        result = converge(dataclasses.replace(rows, posterior=None), state, report, "run")
    return advice.on_rule(result)


def warm_up(rows: Rows, state: State) -> State:
    """The preset's steps with the rows' responsibilities held, if it takes any."""
    held = presets.of(state.config).warm_up
    return _advance(*_begin(rows, state, held), np.int32(0))[0].state if held else state


def converge(rows: Rows, state: State, report: Report, label: str) -> Result:
    """One run. If the rows come with responsibilities, it begins with the warm-up."""
    held = 0 if rows.posterior is None else presets.of(state.config).warm_up
    return steps(rows, state, held, state.config.max_iter, report, label)


def steps(rows: Rows, state: State, held: Any, limit: Any, report: Report, label: str) -> Result:
    """`held` steps with the rows' responsibilities held, then up to `limit` with them free."""
    rows, loop = _begin(rows, state, held)
    if is_traced(rows, state):
        return _finish(rows, _advance(rows, loop, jnp.int32(limit))[0])
    stride = _stride(rows, state)
    for until in range(stride, max(limit, 1) + stride, stride):
        loop, going = _advance(rows, loop, np.int32(min(until, limit)))
        report(label, int(loop.n_iter), float(loop.state.solver.last_objective))
        if not going:
            break
    return _finish(rows, loop)


def _begin(rows: Rows, state: State, held: Any) -> tuple[Rows, _Loop]:
    # NumPy values, since making each one in JAX would compile a program of its own.
    real, warms = state.means.dtype.type, presets.of(state.config).warm_up
    given: Any = rows.posterior if warms else None
    shares = warms and rows.mesh is None and not is_traced(rows, state) and rows.X.size <= SMALL
    if given is None and shares:  # never read: it lets `run` use the program that `fit` compiled
        given = jax.device_put(np.zeros((len(rows.X), len(state.means)), real))
    none: tuple[Any, ...] = real(0), real(np.inf)
    fresh: tuple[Any, ...] = (
        np.int32(0) - held,
        Evidence(*none),
        np.zeros(state.config.max_iter + 1, real),
    )
    return dataclasses.replace(rows, posterior=given), _Loop(state, *fresh)


def _stride(rows: Rows, state: State) -> int:
    """Iterations for each call: by shapes, not the clock, so that processes keep in step."""
    (m, r), config = state.means.shape, state.config
    per_row = r * (FIT_DRAWS + rows.gaps**2 if rows.gaps else 1)
    per_pass = m * (len(rows.X) * per_row + config.grid_size**2 // _BAND)
    return max(int(_WORK_PER_CALL / per_pass / min(config.ica_max_iter, _USUAL_PASSES)), 1)


def _going(loop: _Loop, until: Int[Array, ""] | int) -> Bool[Array, ""]:
    return (loop.state.status == Status.RUNNING) & ~loop.evidence.converged & (loop.n_iter < until)


@on_rows(busy=lambda rows, loop, _: mm.has_fine_grid(loop.state))
def _advance(rows: Rows, loop: _Loop, until: Int[Array, ""]) -> tuple[_Loop, Bool[Array, ""]]:
    config = loop.state.config

    def body(loop: _Loop) -> _Loop:
        warming = loop.n_iter < 0
        new, info = mm.iterate(rows, loop.state, False if rows.posterior is None else warming)
        return _Loop(
            new,
            loop.n_iter + (new.status == Status.RUNNING).astype(jnp.int32),
            choose(warming, loop.evidence, presets.of(config).stop(loop.evidence, loop.state, new)),
            loop.history.at[jnp.maximum(loop.n_iter, 0)].set(info.objective),
        )

    loop = lax.while_loop(lambda loop: _going(loop, until), body, loop)
    return loop, _going(loop, config.max_iter)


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
