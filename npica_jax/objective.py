"""The smoothed (N_h) objective, and a check that steps do not raise it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from . import mm, presets
from .config import has_valid_numbers, integer
from .densities import grid
from .e_step.expectation import expect
from .e_step.rowwise import mean_log_likelihood, mean_log_scale
from .e_step.terms import Sources
from .inputs import validation
from .presets.base import Objective
from .runtime import loops
from .runtime.compiling import on_rows, public
from .runtime.linalg import TINY, inverse
from .runtime.rows import Rows
from .state import State, Status

_ROUNDING = 4  # the rounding errors that are allowed in each term of the objective
_LEAST_SLACK = 1e-10


class Descent(NamedTuple):
    """What `check_descent` found."""

    objective: Float[Array, " states"]  # before the first step and after each
    max_increase: Float[Array, ""]  # the largest change in one step; negative if every step fell
    holds: Bool[Array, ""]  # no rise beyond rounding error, and no step failed
    status: Int[Array, ""]  # the last state's: RUNNING, unless a step failed


@public
def smoothed_objective(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The smoothed objective of the state's preset, as a mean over rows.

    For the paper and smoothed presets this is the paper's. The default has an N_h of its own, adds
    a penalty and leaves out gross outliers, so its value differs even at `shrinkage=0`. For the
    paper's objective at any state, give it the smoothed preset's settings, as below.

    Args:
        state: of any preset.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The objective, where lower is better. It is NaN if traced input is invalid.

    Example:
        >>> import dataclasses, jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> kept = "ica", "bandwidth", "grid_size", "missing", "blocks"
        >>> config = npica.Config.smoothed(**{name: getattr(state.config, name) for name in kept})
        >>> papers = npica.smoothed_objective(dataclasses.replace(state, config=config), X)
        >>> bool(papers > 1 - npica.log_density(state, X).mean())
        True
    """
    view, _ = validation.rows_to_score(state, X, sample_weight, labels)
    return view.objective(_smoothed_objective(view.rows, view.state))


@public
def check_descent(
    state: State,
    X: Real[ArrayLike, "n r"],
    n_steps: int,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> Descent:
    """Take steps, evaluating `smoothed_objective` afresh at every state.

    So the paper and smoothed presets are checked on the paper's objective, and the default on its
    own penalised one.

    Args:
        state: of any preset, though the paper's does not promise to pass.
        X: the rows.
        n_steps: how many steps to take; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        `objective` (n_steps + 1,), its `max_increase`, the last `status`, and whether descent
        `holds`: no step failed, and no value lies above any earlier one by more than rounding
        error. That allowance depends on neither the units nor the origin of X.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2, npica.Config.smoothed())
        >>> bool(npica.check_descent(state, X, 20).holds)
        True
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    count = integer("n_steps", n_steps, 1)
    found = loops.drive(_check_descent, view.rows, view.state, n_steps=count)
    return found._replace(objective=view.objective(found.objective))


def evaluate(rows: Rows, state: State, objective: Objective) -> Float[Array, ""]:
    """The value of one of a preset's objectives at any state."""
    rows, marginals = objective.counted(rows, state.solver.limits), objective.marginals(state)
    log_likelihood = mean_log_likelihood(rows, state, marginals, objective.row_penalty)
    return objective.value(state, marginals, log_likelihood) + mean_log_scale(rows, state)


def _smoothed(state: State) -> Objective:
    return presets.of(state.config).smoothed_objective


@on_rows()
def _smoothed_objective(rows: Rows, state: State) -> Float[Array, ""]:
    value = evaluate(rows, state, _smoothed(state)) + rows.total(rows.nan_if_invalid().sum())
    # This makes a NaN only for bad settings, since `jax.debug_nans` would report any other.
    return value + 0 * jnp.where(has_valid_numbers(state.config), 0, jnp.inf).astype(value.dtype)


def _check_descent(rows: Rows, state: State, n_steps: int) -> Descent:
    def advance(state: State) -> tuple[State, tuple]:
        return mm.step_rows(rows, state)[0], _measured(rows, state)

    last, found = loops.scan(advance, state, n_steps)
    return _verdict(rows, last, found, _measured(rows, last))


@on_rows()
def _verdict(rows: Rows, last: State, earlier: tuple, latest: tuple) -> Descent:
    values, errors = map(jnp.append, earlier, latest)
    # Each value is compared with the lowest before it, so that small rises add up.
    level = (values - errors <= lax.cummin(values + errors) + _LEAST_SLACK).all()
    holds = level & (last.status == Status.RUNNING)
    units = mean_log_scale(_smoothed(last).counted(rows, last.solver.limits), last)
    return Descent(values + units, jnp.diff(values).max(), holds, last.status)


@on_rows()
def _measured(rows: Rows, state: State) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The objective for standardised columns, and a bound on its rounding error.

    A source is a sum of terms, each an entry of the matrix times a column. If columns are nearly
    collinear, these terms are large and cancel. Their rounding error reaches the objective through
    the determinant, and through the slope of the log density. The penalty's pseudo-observations
    count like other rows.
    """
    objective, penalty, active = _smoothed(state), state.solver.penalty, state.columns.active

    def squares(sources: Sources, weights: Float[Array, " k"], _: State) -> Float[Array, "r r"]:
        tails = grid.TAIL_POWER / jnp.maximum(abs(sources.on_grid), grid.REACH)
        return (sources.scores**2 + tails**2) * weights[None] @ (sources.centred**2).T

    rows, marginals = objective.counted(rows, state.solver.limits), objective.marginals(state)
    total, n, members = expect(rows, state, marginals, squares, objective.row_penalty)
    value = objective.value(state, marginals, total / n)

    unmixing = state.to_grid * state.columns.scale[None, None]
    terms = unmixing**2 @ inverse(unmixing) ** 2  # the squared size of the terms in each source
    both_active = active[None, :, None] & active[None, None]
    volumes = jnp.sqrt(jnp.where(both_active, terms, 0).sum(2)).sum(1)
    densities = jnp.sqrt((terms * members.sums).sum(2) / (members.mass[:, None] + TINY)).sum(1)
    prior = state.config.shrinkage * (penalty.share + penalty.reference_share)
    size = state.weights @ (volumes + densities) + prior @ (volumes + abs(penalty.level))
    return value, _ROUNDING * jnp.finfo(n.dtype).eps * (abs(value) + size)
