"""A call's input as the algorithm sees it, and the way back for its output.

The algorithm sees only k columns and square matrices. If there is no subspace, these conversions
change nothing.
"""

import dataclasses
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..config import Config, in_precision, stripped
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..state import Result, State, Subspace, consistent
from . import subspace
from .subspace import Inner, in_all_columns, split_rows, within


class View(NamedTuple):
    """A call's input as the algorithm takes it, and what is needed to convert its output back."""

    rows: Annotated[Rows, "of the subspace's k columns"]
    config: Config
    state: Any  # the state within the subspace, if the call has one
    given: Config  # the settings as the caller gave them
    subspace: Subspace | None
    left_over: Any  # (n, 1): the log density of each row's residual
    posterior: Any = None  # (n, m): the responsibilities, if the call was given any
    names: Any = None  # the digest of the columns' names, if the call returns a state

    def outward(self, state: Inner) -> State:
        state = state if self.subspace is None else in_all_columns(state, self.subspace)
        return dataclasses.replace(state, config=self.given, names=self.names)

    def result(self, result: Annotated[Result, "of an inner state"]) -> Result:
        history, score = self.objective(result.history), result.score
        if self.subspace is not None:
            score = -self.objective(-score)
        state = self.outward(result.state)
        return dataclasses.replace(result, state=state, history=history, score=score)

    def objective(self, values: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """Convert values of the objective within the subspace to values for all the columns."""
        if self.subspace is None:
            return values
        return _less_the_mean(self.rows.with_values(self.left_over), values)

    def log_densities(self, logs: Float[Array, " n *m"]) -> Float[Array, " n *m"]:
        """Convert log densities within the subspace to those of all the columns."""
        if self.subspace is None:
            return logs
        return logs + (self.left_over if logs.ndim == 2 else self.left_over[:, 0])


def new_view(rows: Rows, config: Config, k: int) -> View:
    """Find the subspace for a new fit with k sources, and return the view in it."""
    return _view(rows, config, None, subspace.principal(rows, k=k) if k < rows.X.shape[1] else None)


def view_of(rows: Rows, state: State) -> View:
    return _view(rows, state.config, inward(state), state.subspace)._replace(names=state.names)


def _view(rows: Rows, config: Config, state: Any, subspace: Subspace | None) -> View:
    left_over = None
    if subspace is not None:
        X, left_over = split_rows(rows, subspace)
        rows = rows.with_values(X)
    inner = stripped(in_precision(config, rows.X.dtype), "fit")
    return View(rows, inner, state, config, subspace, left_over)


def inward(state: State) -> Inner:
    """The mixture within its subspace. The state may be a batch."""
    state = consistent(dataclasses.replace(state, config=stripped(state.config, "steps")))
    return state if state.subspace is None else within(state)


@on_rows()
def _less_the_mean(left_over: Rows, values: Float[Array, "*each"]) -> Float[Array, "*each"]:
    mean = left_over.mean(left_over.X[:, 0])
    # Invalid input is already marked in the values.
    return values - jnp.where(jnp.isnan(mean), 0, mean)
