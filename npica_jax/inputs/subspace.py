"""Fewer sources than columns: converting rows and states to their subspace, and back.

The algorithm sees only k columns and square matrices. If there is no subspace, these conversions
change nothing.
"""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..config import Config, changed, in_precision
from ..runtime.compiling import compiled, on_rows
from ..runtime.linalg import FARTHEST, log_det, project
from ..runtime.rows import Rows
from ..state import Result, State, Subspace, consistent
from . import pca

Inner = Annotated[State, "with square matrices, and no subspace"]
# No step reads these settings, so all their values share its programs.
_NOT_FOR_STEPS = {"n_sources": None, "missing": "raise", "start": None}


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
        state = state if self.subspace is None else _outward(state, self.subspace)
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


def found(rows: Rows, config: Config, k: int) -> View:
    """Find the subspace for a new fit with k sources, and return the view in it."""
    return _view(rows, config, None, pca.subspace(rows, k=k) if k < rows.X.shape[1] else None)


def of(rows: Rows, state: State) -> View:
    return _view(rows, state.config, inward(state), state.subspace)._replace(names=state.names)


def _view(rows: Rows, config: Config, state: Any, subspace: Subspace | None) -> View:
    left_over = None
    if subspace is not None:
        X, left_over = _split(rows, subspace)
        rows = rows.with_values(X)
    inner = changed(in_precision(config, rows.X.dtype), n_sources=None, missing="raise")
    return View(rows, inner, state, config, subspace, left_over)


def inward(state: State) -> Inner:
    """The mixture within its subspace. The state may be a batch."""
    state = consistent(dataclasses.replace(state, config=changed(state.config, **_NOT_FOR_STEPS)))
    return state if state.subspace is None else _inward(state)


@compiled
def _inward(state: Any) -> Inner:
    centre, projection, basis, _ = state.subspace
    means = (state.means - centre[..., None, :]) @ projection.mT
    unmixing = state.unmixing @ basis[..., None, :, :]
    return dataclasses.replace(state, means=means, unmixing=unmixing, subspace=None)


@compiled
def _outward(state: Inner, subspace: Subspace) -> State:
    centre, projection, basis, _ = subspace
    means = centre[None] + state.means @ basis.T
    # The grids' origins absorb the rounding error of the means. Otherwise a large offset would
    # shift the densities.
    errors = (means - centre[None]) @ projection.T - state.means
    origin = state.densities.origin + jnp.einsum("jab,jb->ja", state.to_grid, errors)
    return dataclasses.replace(
        state,
        means=means,
        unmixing=state.unmixing @ projection[None],
        densities=state.densities._replace(origin=origin),
        subspace=subspace,
    )


def split(rows: Rows, subspace: Subspace) -> tuple[Float[Array, "n k"], Float[Array, "n 1"]]:
    """The rows' coordinates, and the log densities of their residuals. An invalid row gets NaN."""
    (centre, projection, basis, noise), (k, r) = subspace, subspace.projection.shape
    root = projection * noise[None]
    level = log_det(root @ root.T) / 2 - jnp.log(noise).sum() - (r - k) * math.log(2 * math.pi) / 2

    def block(x: Float[Array, "r b"], _: Float[Array, " b"]) -> tuple:
        y, invalid = project(projection, centre, x), jax.lax.stop_gradient(0 * x).sum(0)
        rest = jnp.clip((x - centre[:, None] - basis @ y) / noise[:, None], -FARTHEST, FARTHEST)
        return y + invalid[None], level - (rest**2).sum(0) / 2

    coordinates, left_over = rows.map(block)
    return coordinates.T, left_over[:, None]


_split = on_rows(row_axis=0)(split)


@on_rows()
def _less_the_mean(left_over: Rows, values: Float[Array, "*each"]) -> Float[Array, "*each"]:
    mean = left_over.mean(left_over.X[:, 0])
    # Invalid input is already marked in the values.
    return values - jnp.where(jnp.isnan(mean), 0, mean)


@compiled
def drawn(
    key: PRNGKeyArray, coordinates: Float[Array, "n k"], subspace: Subspace
) -> Float[Array, "n r"]:
    """Rows with these coordinates, and a random residual off the subspace."""
    centre, projection, basis, noise = subspace
    rest = noise[None] * jax.random.normal(key, (len(coordinates), len(noise)), noise.dtype)
    return centre[None] + rest + (coordinates - rest @ projection.T) @ basis.T
