"""The check that steps do not raise the objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import mm, objective
from ..config import integer, preset_name
from ..inputs import validation
from ..inputs.view import View
from ..objective import Value
from ..runtime import compiling, loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.rows import Rows
from ..state import State, Status

_LEAST_SLACK = 1e-10
_LARGEST_HIDDEN = 3e-4  # for each source: descent is not shown if rounding could hide more


class Descent(NamedTuple):
    """What `check_descent` found."""

    objective: Float[Array, " states"]  # before the first step and after each
    max_increase: Float[Array, ""]  # the largest change in one step; negative if every step fell
    holds: Bool[Array, ""]  # whether descent has been shown
    status: Int[Array, ""]  # the last state's: RUNNING, unless a step failed


@public
def check_descent(
    state: State,
    X: Real[ArrayLike, "n r"],
    n_steps: int,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
    step: Callable[[State, Any], State] | None = None,
) -> Descent:
    """Take steps, evaluating `smoothed_objective` at every state.

    That shares no arithmetic with the step. The paper and smoothed presets are checked on the
    paper's objective, and the default on its own penalised one.

    Args:
        state: of any preset, though the paper's does not promise to pass.
        X: the rows.
        n_steps: how many steps to take; static under jit.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.
        step: a step of your own, `step(state, X) -> state`, which closes over any weights or
            labels. Outside jit it may be any Python. By default it is the library's.

    Returns:
        `objective` (n_steps + 1,), its `max_increase`, the last `status`, and whether descent
        `holds`. It does if no step failed, and no value lies above any earlier one by more than
        rounding error. It does not if that error could hide a rise of 0.0003 for each source, as
        in float32 with nearly collinear columns: check those in float64. Nor does it if the
        library's step reports an objective other than the formula's.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2, npica.Config.smoothed())
        >>> bool(npica.check_descent(state, X, 20).holds)
        True
        >>> def own(state, X):
        ...     return npica.m_step(state, X, jax.nn.softmax(npica.log_joint(state, X) / 9))
        >>> bool(npica.check_descent(state, X, 20, step=own).holds)
        False
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    count = integer("n_steps", n_steps, 1)
    if step is None:
        found = compiling.drive(_check_descent, view.rows, view.state, n_steps=count)
        return found._replace(objective=view.objective(found.objective))
    if not callable(step):
        raise ValueError(f"step must be a function, step(state, X) -> state; got {step!r}.")

    def measured(view: View) -> Value:
        found = _measured(view.rows, view.state)
        return found._replace(units=view.objective(found.units))

    def advance(state: State) -> tuple[State, Value]:
        """A step of the user's may change even the subspace and the columns' scales."""
        new = step(state, X)
        validation.check_state(new, "What step returns")
        return new, measured(validation.rows_to_refit(new, X, sample_weight, labels))

    first, (last, later) = measured(view), loops.scan(advance, state, count)
    return _verdict(first, later, last.status, True, r=state.bandwidths.shape[1])


def _check_descent(rows: Rows, state: State, n_steps: int) -> Descent:
    def advance(before: tuple[State, Value]) -> tuple[tuple, tuple]:
        new, info = mm.step_rows(rows, before[0])
        found = _measured(rows, new)
        reported = (
            _unsmoothed(rows, before[0]) if preset_name(state.config) == "paper" else before[1]
        )
        return (new, found), (found, _agrees(reported, info.objective))

    first = _measured(rows, state)
    (last, _), (later, agree) = loops.scan(advance, (state, first), n_steps)
    return _verdict(first, later, last.status, agree, r=state.bandwidths.shape[1])


_measured, _unsmoothed = on_rows()(objective.smoothed), on_rows()(objective.unsmoothed)


@compiled
def _agrees(value: Value, reported: Float[Array, ""]) -> Bool[Array, ""]:
    slack = 2 * value.error + 8 * jnp.finfo(reported.dtype).eps * abs(value.units) + _LEAST_SLACK
    return abs(value.standard + value.units - reported) <= slack


@compiled
def _verdict(first: Value, later: Value, status: Int[Array, ""], agree: Any, *, r: int) -> Descent:
    standard, units, errors = jax.tree.map(jnp.append, first, later)
    values = standard + (units - units[0])
    errors += 4 * jnp.finfo(units.dtype).eps * jnp.where(units == units[0], 0, abs(units))
    # Each value is compared with the lowest before it, so that small rises add up.
    low, high = values - errors, values + errors
    level = (low <= lax.cummin(high) + _LEAST_SLACK).all()
    certain = (high[1:] <= lax.cummin(low)[:-1] + _LARGEST_HIDDEN * r).all()
    holds = level & certain & jnp.all(agree) & (status == Status.RUNNING)
    return Descent(standard + units, jnp.diff(values).max(), holds, status)
