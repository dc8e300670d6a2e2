"""A call's input as the algorithm sees it, and the way back for its output.

The rows are first transformed, and then projected on a subspace. So the algorithm sees only k
columns and square matrices. With neither of the two, these conversions change nothing.
"""

import dataclasses
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..config import Config, in_precision, scales_wanted, stripped
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..state import Result, State, Subspace, Transformation, consistent
from . import subspace, transformations
from .subspace import Inner, in_all_columns, split_rows, within


class View(NamedTuple):
    """A call's input as the algorithm takes it, and what is needed to convert its output back."""

    rows: Annotated[Rows, "of the subspace's k columns"]
    config: Config
    state: Any  # the state within the subspace, if the call has one
    given: Config  # the settings as the caller gave them
    subspace: Subspace | None
    transformation: Transformation | None
    left_over: Any  # (n, 1): what each row's Jacobian and residual add to its log density, or None
    posterior: Any = None  # (n, m): the responsibilities, if the call was given any
    names: Any = None  # the digest of the columns' names, if the call returns a state

    def outward(self, state: Inner) -> State:
        state = state if self.subspace is None else in_all_columns(state, self.subspace)
        return dataclasses.replace(
            state, config=self.given, names=self.names, transformation=self.transformation
        )

    def result(self, result: Annotated[Result, "of an inner state"]) -> Result:
        history, score = self.objective(result.history), result.score
        if self.left_over is not None:
            score = -self.objective(-score)
        state = self.outward(result.state)
        return dataclasses.replace(result, state=state, history=history, score=score)

    def objective(self, values: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """Convert the algorithm's values of the objective to values for the rows as given."""
        if self.left_over is None:
            return values
        return _less_the_mean(self.rows.with_values(self.left_over), values)

    def log_densities(self, logs: Float[Array, " n *m"]) -> Float[Array, " n *m"]:
        """Convert the algorithm's log densities to those of the rows as given."""
        if self.left_over is None:
            return logs
        return logs + (self.left_over if logs.ndim == 2 else self.left_over[:, 0])


def new_view(rows: Rows, config: Config, k: int) -> View:
    """Find the transformation and the subspace of a new fit with k sources, and view the rows."""
    r, t = rows.X.shape[1], None
    if any(wanted := scales_wanted(config, r)):
        t = transformations.choose(rows.bare(), wanted=wanted).transformation
    view = _transformed(rows, config, t)
    return _projected(view, subspace.principal(view.rows, k=k) if k < r else None)


def view_of(rows: Rows, state: State) -> View:
    view = _projected(_transformed(rows, state.config, state.transformation), state.subspace)
    return view._replace(state=inward(state), names=state.names)


def _transformed(rows: Rows, config: Config, t: Transformation | None) -> View:
    X, jacobians = (rows.X, None) if t is None else transformations.of_rows(rows, t)
    inner = stripped(in_precision(config, rows.X.dtype), "fit")
    return View(rows.with_values(X), inner, None, config, None, t, jacobians)


def _projected(view: View, subspace: Subspace | None) -> View:
    if subspace is None:
        return view
    X, residuals = split_rows(view.rows, subspace)
    left_over = residuals if view.left_over is None else residuals + view.left_over
    return view._replace(rows=view.rows.with_values(X), subspace=subspace, left_over=left_over)


def inward(state: State) -> Inner:
    """The mixture of the transformed columns, within its subspace. The state may be a batch."""
    config = stripped(state.config, "steps")
    state = consistent(dataclasses.replace(state, config=config, transformation=None))
    return state if state.subspace is None else within(state)


@on_rows()
def _less_the_mean(left_over: Rows, values: Float[Array, "*each"]) -> Float[Array, "*each"]:
    mean = left_over.mean(left_over.X[:, 0])
    # Invalid input is already marked in the values.
    return values - jnp.where(jnp.isnan(mean), 0, mean)
