"""The smoothed (N_h) objective, and a check that steps do not raise it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import component, density, mm, model, validation
from .compiling import on_rows
from .config import integer
from .rows import Rows
from .state import State, Status


class Descent(NamedTuple):
    """What `check_descent` found."""

    objective: Array  # (n_steps + 1,) before the first step and after each
    max_increase: Array  # the largest change in one step; negative if every step fell
    holds: Array  # no rise beyond rounding error, and no step failed
    status: Array  # the last state's: RUNNING, unless a step failed


def smoothed_objective(state: State, X: ArrayLike, sample_weight: ArrayLike | None = None) -> Array:
    """-mean(log sum_j [N_h e_j]_{A_j}(x_i)) + sum_j integral(e_j), for a state of any preset."""
    return _smoothed_objective(validation.rows_for(state, X, sample_weight), state)


def check_descent(
    state: State, X: ArrayLike, n_steps: int, sample_weight: ArrayLike | None = None
) -> Descent:
    """Take `n_steps` steps, evaluating `smoothed_objective` afresh at every state.

    A rise counts if it exceeds 1e-10 in float64, or 1e-5 * max(1, |objective|) in float32.
    """
    rows = validation.rows_to_refit(state, X, sample_weight)
    return _check_descent(rows, state, n_steps=integer("n_steps", n_steps, 1))


def log_smoothed_marginals(state: State) -> Array:
    """log N_h q (m, r, G), from the densities and bandwidths alone."""

    def one(log_density: Array, bandwidths: Array, scales: Array) -> Array:
        widths = component.kernel_widths(bandwidths, scales, state.config)
        return density.log_smoothed(log_density, widths)

    return jax.vmap(one)(state.marginals.log_density, state.bandwidths, state.scales)


def _evaluate(rows: Rows, state: State) -> Array:
    factors, tables = model.log_factors(state), log_smoothed_marginals(state)

    def totals(x: Array, w: Array) -> tuple[Array, Array]:
        joint = model.log_joint(factors, tables, model.grid_values(state, x))
        return w @ model.normalise(joint)[1], w.sum()

    log_likelihood, n = rows.sum(totals)
    # Each marginal integrates to one, so e_j integrates to its weight.
    return state.weights.sum() - log_likelihood / n


@on_rows()
def _smoothed_objective(rows: Rows, state: State) -> Array:
    return jnp.where(rows.valid(), _evaluate(rows, state), jnp.nan)


@on_rows("n_steps")
def _check_descent(rows: Rows, state: State, *, n_steps: int) -> Descent:
    counted = rows.counted()

    def advance(state: State, _: None) -> tuple[State, Array]:
        return mm.iterate(counted, state), _evaluate(rows, state)

    last, values = lax.scan(advance, mm.flag_invalid(state, rows.valid()), length=n_steps)
    values = jnp.append(values, _evaluate(rows, last))
    rises = jnp.diff(values)
    slack = 1e-10 if values.dtype == jnp.float64 else 1e-5 * jnp.maximum(jnp.abs(values[1:]), 1)
    holds = (rises <= slack).all() & (last.status == Status.RUNNING)
    return Descent(values, rises.max(), holds, last.status)
