"""The outer loop.

Under jit or vmap a run is one `lax.while_loop`. Called eagerly, the same loop is entered for a
few iterations at a time, so that Ctrl-C and the progress bar are served in between.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, presets
from ..inputs import health, validation
from ..inputs.limits import FIT_DRAWS
from ..presets.stopping import Evidence
from ..reading.expectation import Held
from ..runtime.compiling import SMALL, is_traced, on_rows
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


def run(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
    progress: bool = False,
) -> Result:
    """Step until convergence, failure or `max_iter`.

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
    """`run`, on rows that have passed validation."""
    with reporter(progress, state.config.max_iter, is_traced(rows, state)) as report:
        return converge(*count_rows(rows), state, None, report, "run")


def count_rows(rows: Rows) -> tuple[Rows, Bool[Array, ""]]:
    """The rows with their weights as counts, and whether they are valid."""
    weights, valid = _count_rows(rows)
    return rows.reweighted(weights), valid


@on_rows(row_axis=(0, None))
def _count_rows(rows: Rows) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    return rows.counted().weights, rows.valid()


def _held(state: State, memberships: Any) -> Any:
    return memberships if presets.of(state.config).warm_up else None


def _begin(state: State, held: Any) -> _Loop:
    # NumPy values, since making each one in JAX would compile a program of its own.
    real = state.means.dtype.type
    none: tuple[Any, ...] = real(0), real(np.inf)
    history = np.zeros(state.config.max_iter + 1, real)
    warm_up = 0 if held is None else presets.of(state.config).warm_up
    fresh: tuple[Any, ...] = np.int32(-warm_up), Evidence(*none), history
    return _Loop(state, *fresh)


def anticipate(rows: Rows, memberships: Any, state: Any, valid: Any) -> None:
    """Begin compiling `converge`, for arguments of these shapes."""
    held = _held(state, memberships)
    loop, _ = _advance.anticipate(rows, held, _begin(state, held), valid, np.int32(0))
    _finish.anticipate(rows, loop)


def converge(
    rows: Rows,
    valid: Bool[Array, ""],
    state: State,
    memberships: Float[Array, "n m"] | None,
    report: Report,
    label: str,
) -> Result:
    """One run, on rows that `count_rows` has seen.

    Given its start's memberships, it begins with the warm-up, which so shares the compiled step.
    """
    held = _held(state, memberships)
    config, loop = state.config, _begin(state, held)
    if is_traced(rows, state):
        loop, _ = _advance(rows, held, loop, valid, np.int32(config.max_iter))
        return _finish(rows, loop)
    m, r = state.means.shape
    if held is None and rows.mesh is None and rows.X.size <= SMALL:  # never read: shares a program
        held = _held(state, np.zeros((len(rows.X), m), rows.X.dtype))
    # A function of the shapes, not of the clock, so that all processes of a mesh keep in step.
    work = (
        m
        * (
            len(rows.X) * r * (FIT_DRAWS + rows.gaps**2 if rows.gaps else 1)
            + config.grid_size**2 // _BAND
        )
        * min(config.ica_max_iter, _USUAL_PASSES)
    )
    stride = max(int(_WORK_PER_CALL / work), 1)
    for until in range(stride, config.max_iter + stride, stride):
        loop, going = _advance(rows, held, loop, valid, np.int32(min(until, config.max_iter)))
        report(label, int(loop.n_iter), float(loop.state.solver.last_objective))
        if not going:
            break
    return _finish(rows, loop)


def _going(loop: _Loop, until: Int[Array, ""] | int) -> Bool[Array, ""]:
    return (loop.state.status == Status.RUNNING) & ~loop.evidence.converged & (loop.n_iter < until)


@on_rows(2, busy=lambda rows, held, loop, *_: mm.has_fine_grid(loop.state))
def _advance(
    rows: Rows,
    held: Float[Array, "n m"] | None,
    loop: _Loop,
    valid: Bool[Array, ""],
    until: Int[Array, ""],
) -> tuple[_Loop, Bool[Array, ""]]:
    config = loop.state.config

    def body(loop: _Loop) -> _Loop:
        warming = loop.n_iter < 0
        new = mm.iterate(rows, loop.state, None if held is None else Held(held.T, warming))
        evidence = presets.of(config).stop(loop.evidence, loop.state, new)
        return _Loop(
            new,
            loop.n_iter + (new.status == Status.RUNNING).astype(jnp.int32),
            choose(warming, loop.evidence, evidence),
            loop.history.at[jnp.maximum(loop.n_iter, 0)].set(new.solver.last_objective),
        )

    loop = loop._replace(state=health.flag_invalid(loop.state, valid))
    loop = lax.while_loop(lambda loop: _going(loop, until), body, loop)
    return loop, _going(loop, config.max_iter)


@on_rows()
def _finish(rows: Rows, loop: _Loop) -> Result:
    state = loop.state
    objective = mm.objective(rows, state, presets.of(state.config))
    ending = jnp.where(loop.evidence.converged, Status.CONVERGED, Status.MAX_ITER)
    ending = jnp.where(jnp.isfinite(objective), ending, Status.SINGULAR)
    status = jnp.where(state.status == Status.RUNNING, ending, state.status).astype(jnp.int32)
    steps = jnp.arange(1, len(loop.history))
    history = jnp.where(steps < loop.n_iter, loop.history[1:], objective)
    usable = jnp.isfinite(objective) & (status != Status.INVALID_INPUT)
    return Result(
        state, status, jnp.maximum(loop.n_iter, 0), history, jnp.where(usable, -objective, -jnp.inf)
    )
