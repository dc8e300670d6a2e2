"""Errors in cells: rounding, and point masses such as a detector's floor.

A likelihood grows without bound as a component closes in on equal values. So each cell is taken to
carry an error: that of its column's rounding, and a larger one if it lies on a point mass. Its row
is penalised in any component that is narrow compared with that error. The smoothed preset uses the
rounding too.

Errors that were independent between the columns would be correlated between the sources, and
would pull the matrix toward the columns' axes. So each of the component's first sources takes the
variance that the cells' errors give it, and it is these errors that are independent. If some
columns determine another to within its rounding, that error blurs several sources.

The cells' variances are in standard units, and the sources' are in those of the grids.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..inputs import column_stats
from ..runtime.linalg import TINY, fold
from ..runtime.rows import Rows
from ..state import POINT_MASSES, Columns, ColumnStats, Component, PointMasses, State, components

# A cell on a point mass is given an error, whose standard deviation is the column's times the
# mass's share of the rows times this. A component that sits on the mass then gains about what its
# mixing weight costs, and no more.
_POINT_MASS_ERROR = 0.8
# If a column's values are unevenly spaced, its rounding step is the widest spacing that this share
# of the rows have.
_COARSE_SHARE = 0.1
# A value is on a point mass if it is within the first number of standard deviations, plus the
# second number of float rounding errors. Coordinates in a subspace are computed, so equal ones may
# differ in their last bits.
_NEAR, _ROUNDING = 1e-5, 2
_LEAST_ERROR = 1e-6  # in standard deviations; about what float32 resolves
_SKETCH = 1024  # this many sampled rows show a rounding step, or a point mass of 1%
_FLOAT_ERROR = 8  # in rounding errors: values this close differ only by how they were computed
_UNIFORM_SPREAD = 12**-0.5  # the standard deviation of the error of rounding to whole numbers
_CHANCE_TIES = 2  # this many equal values may be just a repeated row
_CHANCE_SHARE = 0.01  # and so may ties in under this share of the rows, or one heavy row
_CHANCE_EXCESS = 3  # a count may exceed its neighbours' by this many standard errors


def with_costs(
    state: State, x: Float[Array, "r k"]
) -> tuple[Float[Array, "r k"], Float[Array, "m k"]]:
    """The E-step's hook: `cell_variances`, and each component's penalty on each row for them."""
    cells = cell_variances(x, state)
    return cells, jax.vmap(unit_penalties, (0, None))(components(state), state.columns) @ cells


def cell_variances(x: Float[Array, "r k"], of: State | ColumnStats) -> Float[Array, "r k"]:
    """The variance of each cell's error beyond rounding. It is zero except on a point mass."""
    masses, columns = _masses(of), of.columns
    reach = _NEAR * columns.scale[None] + _ROUNDING * jnp.finfo(x.dtype).eps * abs(masses.values)
    on = abs(x[None] - masses.values[..., None]) <= reach[..., None]
    return fold(lax.max, jnp.where(on, masses.variances[..., None], 0))


def unit_penalties(c: Component, columns: Columns) -> Float[Array, " r"]:
    """One component's penalty, in nats, for a unit of error variance in each column."""
    return gains(c, columns).sum(0) / 2


def largest_variances(of: State | ColumnStats) -> Float[Array, " r"]:
    """The largest of the `cell_variances` in each column."""
    return _masses(of).variances.max(0)


def largest_errors(state: State) -> Float[Array, " r"]:
    """The largest standard deviation that any cell's error has, in each column."""
    return ((state.columns.rounding / state.columns.scale) ** 2 + largest_variances(state)) ** 0.5


def _masses(of: State | ColumnStats) -> PointMasses:
    return of.solver.point_masses if isinstance(of, State) else of.point_masses


def gains(c: Component, columns: Columns) -> Float[Array, "r r"]:
    """Entry (a, b) is the variance that source a gets from a unit of variance in column b."""
    return _from_first(c, columns) ** 2 @ c.penalty.exposure


def covariance(
    c: Component, columns: Columns, variances: Float[Array, " r"]
) -> Float[Array, "r r"]:
    """The covariance of the sources' errors, if the columns' have these variances."""
    change = _from_first(c, columns)
    return change * (c.penalty.exposure @ variances)[None] @ change.T


def _from_first(c: Component, columns: Columns) -> Float[Array, "r r"]:
    """The matrix from the first sources to the present ones."""
    return c.to_grid * columns.scale[None] @ c.penalty.root


# Measuring the errors, from each column's tied values.


class _Runs(NamedTuple):
    """A sorted sample of each column. Each entry describes the run of equal values it lies in."""

    values: Float[Array, "3 sketch r"]  # of the previous run, its own and the next; or infinity
    lengths: Int[Array, "3 sketch r"]  # of the same three runs; or zero


class _Ties(NamedTuple):
    rounding: Float[Array, " r"]  # the standard deviation of the error that a column's steps imply
    values: Float[Array, "listed r"]  # where its point masses lie, the sample's largest first
    shares: Float[Array, "listed r"]  # each one's share of the rows beyond chance, or zero


def with_rounding(rows: Rows, unmixed: bool) -> ColumnStats:
    """Measure each column's rounding, and set redundant ones aside."""
    found = column_stats.described(rows, column_stats.moments(rows), unmixed)
    return _with_errors(found, of_rounding(rows, found.columns.scale))


def _with_errors(found: ColumnStats, errors: Float[Array, " r"]) -> ColumnStats:
    rounding = jnp.maximum(errors, _LEAST_ERROR * found.columns.scale)
    return found._replace(columns=found.columns._replace(rounding=rounding))


def with_ties(rows: Rows, sample: Float[Array, "sketch r"], found: ColumnStats) -> ColumnStats:
    """Record the point masses, and the error of a cell on each.

    No error exceeds its column's spread given the other columns, or it would hide a relation
    between them. If a column has one more point mass than a state can record, the whole column gets
    that one's error.

    The whole column also gets a share of its largest error, which widens the kernels. Otherwise a
    source that lies along it would have a spike, and the component with the sharpest spike would
    draw in the others' rows. Rows that are tied in every column favour no direction, so their share
    does not count.
    """
    scale, _, active = found.columns
    tied = _ties(rows, sample, scale)
    precision = (jnp.where(active[:, None], found.whitener * scale[None], 0) ** 2).sum(0)
    errors = jnp.minimum(_POINT_MASS_ERROR * tied.shares, 1 / jnp.sqrt(precision + TINY)[None])
    share = tied.shares.max(0) - tied.shares.max(0).min(initial=1, where=active)
    whole = jnp.maximum(errors[-1], share * errors.max(0))
    found = _with_errors(found, jnp.maximum(tied.rounding, whole * scale))
    beyond = errors[:-1] ** 2 - (found.columns.rounding / scale)[None] ** 2
    variances = jnp.where(active[None] & (beyond > 0), beyond, 0)
    # Any other value is just a cell of some row, which a saved model must not give away.
    values = jnp.where(variances > 0, tied.values[:-1], 0)
    return found._replace(point_masses=PointMasses(values, variances))


def sketch(rows: Rows) -> Float[Array, "sketch r"]:
    """A sample of the rows, with each column sorted."""
    return lax.sort(rows.spread(rows.weights, _SKETCH), 0, False)


def _ties(rows: Rows, sample: Float[Array, "sketch r"], scale: Float[Array, " r"]) -> _Ties:
    runs = _runs(sample, scale)
    return _Ties(_UNIFORM_SPREAD * _step(runs, rows.mass()), *_point_masses(rows, runs))


def of_rounding(rows: Rows, scale: Float[Array, " r"]) -> Float[Array, " r"]:
    return _ties(rows, sketch(rows), scale).rounding


def _runs(values: Float[Array, "sketch r"], scale: Float[Array, " r"]) -> _Runs:
    dtype, index = scale.dtype, jnp.arange(_SKETCH, dtype=jnp.int32)
    steps = jnp.diff(values, axis=0, prepend=values[:1])
    begins = steps > _FLOAT_ERROR * jnp.finfo(dtype).eps * jnp.minimum(abs(values), scale[None])
    first = lax.cummax(jnp.where(begins, index[:, None], 0))
    after = lax.cummin(
        jnp.where(jnp.roll(begins, -1, 0), index[:, None] + 1, _SKETCH), reverse=True
    )
    at = jnp.stack([first - 1, after - 1, after])

    def around(a: Array, beyond: float) -> Array:
        return jnp.take_along_axis(a[None], at, 1, "fill", beyond, wrap_negative_indices=False)

    return _Runs(around(values, jnp.inf), around(after - first, 0))


def _step(runs: _Runs, n: Float[Array, ""]) -> Float[Array, " r"]:
    """Each column's rounding step: the smallest spacing between its values.

    If tied values are unevenly spaced, as logged counts are, a wide spacing is taken instead. A
    spacing over three times that on the value's other side separates two clusters, and does not
    count.
    """
    below, above = abs(jnp.diff(runs.values, axis=0))
    nearest, length = jnp.minimum(below, above), runs.lengths[1].astype(n.dtype)
    tied = length > 1 + _SKETCH * jnp.maximum(_CHANCE_TIES / n, _CHANCE_SHARE)
    cells = jnp.where(tied & (below + above < 4 * nearest), (below + above) / 2, 0)
    coarse = lax.top_k(cells.T, round(_COARSE_SHARE * _SKETCH))[0][:, -1]
    return jnp.maximum(jnp.nan_to_num(nearest.min(0), posinf=0), coarse)


def _point_masses(rows: Rows, runs: _Runs) -> tuple[Array, Array]:
    """The values that most outnumber both their neighbours. Rounding alone does not cause that."""
    own = runs.values[1]
    last_of_run = own != jnp.roll(own, -1, 0).at[-1].set(jnp.inf)
    excess = jnp.where(last_of_run, runs.lengths[1] - runs.lengths[::2].max(0), -_SKETCH)
    excess, places = (a.T for a in lax.top_k(excess.T, POINT_MASSES + 1))
    values = jnp.take_along_axis(runs.values, places[None], 1)
    counts = rows.sum(lambda x, w: (x[None, None] == values[..., None]).astype(w.dtype) @ w)
    neighbour = counts[::2].max(0)
    chance = neighbour + _CHANCE_EXCESS * jnp.sqrt(jnp.maximum(neighbour - 1, 0) * 2 + TINY)
    beyond = jnp.maximum(counts[1] - jnp.maximum(chance, _CHANCE_TIES), 0)
    counted = (excess > -_SKETCH) & (counts[1] > _CHANCE_SHARE * rows.mass())
    return values[1], jnp.where(counted, beyond, 0) / rows.mass()
