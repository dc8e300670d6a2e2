"""The outer loop and the restarts.

Under jit or vmap a run is one `lax.while_loop`. Called eagerly, the same loop is entered for a
few iterations at a time, so that Ctrl-C and the progress bar are served in between.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import mm, starts, validation
from .compiling import is_traced, on_rows
from .config import Config, integer
from .progress import Report, reporter
from .rows import Rows
from .scoring import objective_and_score
from .state import Result, State, Status, choose

_WORK_PER_CALL = 2e7  # rows x columns x components x iterations: a fraction of a second


def run(
    state: State, X: ArrayLike, sample_weight: ArrayLike | None = None, *, progress: bool = False
) -> Result:
    """Step until convergence, failure or `max_iter`."""
    rows = validation.rows_to_refit(state, X, sample_weight)
    with reporter(progress, state.config.max_iter, is_traced(rows, state)) as report:
        return _run(rows, state, report, "run")


def fit(
    key: Array,
    X: ArrayLike,
    n_components: int,
    config: Config = Config(),
    *,
    n_restarts: int | None = None,
    sample_weight: ArrayLike | None = None,
    progress: bool = False,
) -> Result:
    """`init` and `run`, `n_restarts` times, keeping the best-scoring run that did not fail.

    `n_restarts=None` means 3 for the default, and 1 for the paper and smoothed presets. On large
    data the default compares its restarts on a subsample, then runs the winner on all rows.
    """
    validation.check_key(key)
    rows, m = validation.rows_to_fit(X, n_components, config, sample_weight)
    count = integer(
        "n_restarts", config._recipe.n_restarts if n_restarts is None else n_restarts, 1
    )
    traced = is_traced(rows, key)
    with reporter(progress, config.max_iter, traced) as report:
        return (_traced_fit if traced else _fit)(rows, key, m, config, count, report)


def _fit(rows: Rows, key: Array, m: int, config: Config, count: int, report: Report) -> Result:
    rehearse = config._recipe.start != "kmeans" and starts.is_large(rows)
    few = _subsample(rows, key) if rehearse else rows

    def restart(index: Any, label: str = "") -> Result:
        report(label, 0, None)
        return _run(few, starts.start(few, key, index, m=m, config=config), report, label)

    def keep_best(index: Array, best: Result) -> Result:
        new = restart(index)
        return choose((index == 0) | _beats(new, best), new, best)

    # One restart after another, so that memory does not grow with their number.
    if count > 1 and is_traced(rows, key):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(restart, np.int32(0)))
        best = lax.fori_loop(np.int32(0), np.int32(count), keep_best, blank)
    else:
        best = restart(np.int32(0), f"start 1/{count}")
        for i in range(1, count):
            new = restart(np.int32(i), f"start {i + 1}/{count}")
            best = new if _beats(*jax.device_get((new, best))) else best
    return _run(rows, best.state, report, "all rows") if rehearse else best


# So that a bare `jax.vmap(fit)` compiles once too.
_traced_fit = jax.jit(_fit, static_argnames=("m", "config", "count", "report"))


@on_rows()
def _subsample(rows: Rows, key: Array) -> Rows:
    return starts.subsample(rows.counted(), key)


def _beats(new: Result, best: Result) -> Array:
    sound, was_sound = (result.status <= Status.MAX_ITER for result in (new, best))
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + starts.TIE))


class _Loop(NamedTuple):
    state: State
    n_iter: Array
    settled: Array  # the evidence of convergence so far; 1 is enough
    lowest: Array  # the best objective so far
    history: Array  # (max_iter + 1,) entry i is the objective after i steps


def _settled(loop: _Loop, new: State) -> Array:
    """The evidence of convergence after one more step."""
    old, config, r = loop.state, new.config, len(new.columns.scale)

    def below_tol(change: Array, size: Array) -> Array:
        # A positive tolerance below the precision would never be met, and zero means none.
        least = 2 * jnp.finfo(size.dtype).eps * jnp.abs(size)
        return change < (jnp.maximum(config.tol, least) if config.tol else -jnp.inf)

    if config._recipe.stop == "weights":
        return below_tol(jnp.abs(new.weights - old.weights).max(), new.weights.max()).astype(
            new.n_rows.dtype
        )
    # With r**2 / 2 angles to turn, the objective creeps down long after the clusters settle.
    unit = r * max(r / 8, 1)
    now = new.last_objective / unit
    stalled = below_tol(loop.lowest / unit - now, now)
    still = below_tol(jnp.abs(old.last_objective / unit - now), now)
    # The default's objective is not monotone. On few rows a lasting rise is one component
    # drifting over another; on many it is more often a plateau, and worth waiting out.
    patience = jnp.where(still, 5, jnp.clip(new.n_rows / 100, 5, 30))
    return jnp.where(stalled, loop.settled + 1 / patience, 0)


def _converged(loop: _Loop) -> Array:
    return loop.settled > 0.999


def _going(loop: _Loop, until: Array | int) -> Array:
    return (loop.state.status == Status.RUNNING) & ~_converged(loop) & (loop.n_iter < until)


def _run(rows: Rows, state: State, report: Report, label: str) -> Result:
    config = state.config
    # NumPy values, since making each one in JAX would compile a program of its own.
    real = state.means.dtype.type
    fresh: tuple[Any, ...] = np.int32(0), real(0), real(np.inf), np.zeros(config.max_iter + 1, real)
    loop = _Loop(state, *fresh)
    if is_traced(rows, state):
        return _finish(rows, _advance(rows, loop, config.max_iter)[0])
    # A function of the shapes, not of the clock, so that all processes of a mesh keep in step.
    m, r = state.means.shape
    work = m * (len(rows.X) * r + config.grid_size**2) * min(config.ica_max_iter, 10)
    stride = max(int(_WORK_PER_CALL / work), 1)
    for until in range(stride, config.max_iter + stride, stride):
        loop, going = _advance(rows, loop, min(until, config.max_iter))
        report(label, int(loop.n_iter), float(loop.state.last_objective))
        if not going:
            break
    return _finish(rows, loop)


@on_rows()
def _advance(rows: Rows, loop: _Loop, until: Array) -> tuple[_Loop, Array]:
    config, counted = loop.state.config, rows.counted()

    def body(loop: _Loop) -> _Loop:
        new = mm.iterate(counted, loop.state)
        stepped = new.status == Status.RUNNING
        return _Loop(
            new,
            loop.n_iter + stepped,
            jnp.where(stepped, _settled(loop, new), 0),
            jnp.minimum(loop.lowest, new.last_objective),
            loop.history.at[loop.n_iter].set(new.last_objective),
        )

    loop = loop._replace(state=mm.flag_invalid(loop.state, rows.valid()))
    loop = lax.while_loop(lambda loop: _going(loop, until), body, loop)
    return loop, _going(loop, config.max_iter)


@on_rows()
def _finish(rows: Rows, loop: _Loop) -> Result:
    state = loop.state
    objective, score = objective_and_score(rows.counted(), state)
    ending = jnp.where(_converged(loop), Status.CONVERGED, Status.MAX_ITER)
    ending = jnp.where(jnp.isfinite(score), ending, Status.SINGULAR)
    status = jnp.where(state.status == Status.RUNNING, ending, state.status).astype(jnp.int32)
    steps = jnp.arange(1, len(loop.history))
    history = jnp.where(steps < loop.n_iter, loop.history[1:], objective)
    usable = jnp.isfinite(score) & (status != Status.INVALID_INPUT)
    return Result(state, status, loop.n_iter, history, jnp.where(usable, score, -jnp.inf))
