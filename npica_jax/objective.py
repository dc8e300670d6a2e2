"""The smoothed (N_h) objective, and a check that steps do not raise it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from . import mm, presets
from .config import integer
from .e_step.expectation import mean_log_likelihood
from .inputs import validation
from .presets.base import Preset
from .runtime.compiling import on_rows, public
from .runtime.rows import Rows
from .state import State, Status

# Rises up to these are rounding error. That of float32 is relative to the objective.
_SLACK_64, _SLACK_32 = 1e-10, 1e-5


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
    """The paper's smoothed objective, as a mean over rows, plus the default's penalty.

    Args:
        state: of any preset.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The objective, lower being better. NaN if traced input is invalid.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2, npica.Config.smoothed())
        >>> bool(npica.smoothed_objective(state, X) > 1 - npica.log_density(state, X).mean())
        True
    """
    return _smoothed_objective(validation.rows_to_score(state, X, sample_weight, labels)[0], state)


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

    Args:
        state: of any preset, though the paper's does not promise to pass.
        X: the rows.
        n_steps: how many steps to take; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        `objective` (n_steps + 1,), its `max_increase`, the last `status`, and whether descent
        `holds`: no step failed, and none rose by over 1e-10 in float64, or
        1e-5 * max(1, abs(objective)) in float32.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2, npica.Config.smoothed())
        >>> bool(npica.check_descent(state, X, 20).holds)
        True
    """
    rows = validation.rows_to_refit(state, X, sample_weight, labels)
    return _check_descent(rows, state, n_steps=integer("n_steps", n_steps, 1))


def evaluate(rows: Rows, state: State, preset: Preset) -> Float[Array, ""]:
    """A preset's objective at any state."""
    marginals = preset.marginals(state)
    return preset.objective(state, marginals, mean_log_likelihood(rows, state, marginals))


def _evaluate(rows: Rows, state: State) -> Float[Array, ""]:
    preset = presets.of(state.config)
    return evaluate(rows, state, preset.smoothed or preset)


@on_rows()
def _smoothed_objective(rows: Rows, state: State) -> Float[Array, ""]:
    return _evaluate(rows, state) + rows.total(rows.flaws().sum())


@on_rows()
def _check_descent(rows: Rows, state: State, *, n_steps: int) -> Descent:
    def advance(state: State, _: None) -> tuple[State, Float[Array, ""]]:
        return mm.iterate(rows, state)[0], _evaluate(rows, state)

    last, values = lax.scan(advance, state, length=n_steps)
    values = jnp.append(values, _evaluate(rows, last))
    rises = jnp.diff(values)
    relative = _SLACK_32 * jnp.maximum(jnp.abs(values[1:]), 1)
    slack = _SLACK_64 if values.dtype == jnp.float64 else relative
    holds = (rises <= slack).all() & (last.status == Status.RUNNING)
    return Descent(values, rises.max(), holds, last.status)
