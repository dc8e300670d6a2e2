"""Step 1, the E-step. The same pass over the rows takes the sums that the M-step needs.

The densities are those of standardised columns, so that their floating-point error does not depend
on the units of X. Prediction evaluates the same terms.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..config import Config
from ..runtime.linalg import fold, log_det, log_or_nothing, once, project
from ..runtime.rows import Rows
from ..state import Columns, Component, State
from . import grid
from .kernels import Table, pooled

# With no unmixing, a component keeps a column's density unless it has observed this many values.
_FEWEST_OBSERVED = 1.5


class Sources(NamedTuple):
    """A block's sources in the units of the grids, for one component or stacked for all."""

    centred: Float[Array, "... r k"]
    on_grid: Float[Array, "... r k"]
    logs: Float[Array, "... k"]  # the sum of their log densities
    scores: Float[Array, "... r k"]  # minus the slopes of the log densities
    seen: Any  # (..., r, k): one where observed, if missing values are left out; or None


class Terms(NamedTuple):
    """The terms of k rows. If missing values are drawn, each row has D completions."""

    joint: Float[Array, "m k"]  # log(weight * density of the row's observed values)
    sources: Any  # each component's `Sources`, of the rows or of their completions
    shares: Any = None  # (m, D, k): each completion's share of its row
    completed: Any = None  # (m, r, D, k): the completions
    errors: Any = None  # (r, k): the variances that `CellErrors` gave


class Members(NamedTuple):
    """A component's rows, weighted by the E-step, and the sums that the E-step took over them.

    The E-step returns these stacked for all components. `for_each` hands them out one at a time,
    which is what the other methods expect.
    """

    rows: Any  # the `Rows`; if missing values are drawn, the component's own completed rows
    responsibilities: Float[Array, "... l"]
    mass: Float[Array, "..."]  # the weighted sum of the responsibilities
    observed: Any  # (r,): the mass of each column's observed values, if missing ones are left out
    error_variances: Any  # (r,): the weighted sum of any that `CellErrors` gave
    log_density: Float[Array, "..."]  # the weighted sum of the sources' log densities
    sums: Any  # the sums of the preset's statistic
    # The rest is the same for all components.
    n_rows: Float[Array, ""]  # the sum of their masses
    columns: Columns
    config: Config

    @property
    def is_completed(self) -> bool:
        """Whether each of the stacked components has rows of its own."""
        return self.rows.X.ndim == 3

    def for_each(self, fn: Callable[..., Any], *stacked: Any) -> Any:
        """Call `fn(members, *stacked)` for each component, under `vmap`."""
        names = ["n_rows", "columns", "config", *([] if self.is_completed else ["rows"])]
        shared: Any = {name: getattr(self, name) for name in names}
        removed: Any = dict.fromkeys(shared)
        each = jax.vmap(lambda own, *others: fn(own._replace(**shared), *others))
        return each(self._replace(**removed), *stacked)

    @property
    def unseen(self) -> Any:
        """For each column, whether too few of its values were observed to fit it."""
        return False if self.observed is None else self.observed < _FEWEST_OBSERVED

    @property
    def column_mass(self) -> Float[Array, "*r"]:
        """The mass behind each column. It is one number, unless missing values are left out."""
        return self.mass if self.observed is None else self.observed

    def log_likelihood(self, c: Component, log_density: Float[Array, ""]) -> Float[Array, ""]:
        """Add the log Jacobian, from standardised columns, to the sources' summed log densities."""
        standard = c.to_grid * self.columns.scale[None]
        total = log_density + self.mass * log_det(standard)
        if self.observed is None:
            return total
        return total + (self.observed - self.mass) @ jnp.log(jnp.diagonal(standard))

    def sum(self, c: Component, fn: Callable[..., Any]) -> Any:
        """Add up `fn(v, weights, seen)` over blocks of rows, v (r, k) being where c puts them.

        `seen` marks the observed values with ones if the others are left out, and is None if not.
        """
        to_grid = c.to_grid

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> Any:
            seen = None if self.observed is None else (~jnp.isnan(x)).astype(x.dtype)
            x = x if seen is None else jnp.where(jnp.isnan(x), c.mean[:, None], x)
            return fn(project(to_grid, c.mean, x) + c.origin[:, None], w * p, seen)

        return self.rows.sum(block, self.responsibilities)

    def binned(self, c: Component) -> tuple[Table, Float[Array, ""]]:
        """The sources on their grids, and the summed fall in log density past the ends."""
        bins, drop = self.sum(
            c,
            lambda v, w, seen: grid.bin_rows(
                v, w[None] * (1 if seen is None else seen), self.config.grid_size
            ),
        )
        return pooled(bins, self.config), drop


# Takes one component's sources in a block, and its weights for those rows. Returns sums over them.
Statistic = Callable[[Sources, Float[Array, " k"], State], Any]
# The E-step's one hook, which the paper does not use. It takes a block, and returns the variance of
# each cell's error (r, k), and what that costs each row's log density in each component (m, k).
CellErrors = Callable[[State, Float[Array, "r k"]], tuple[Array, Array]]


def expect(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    statistic: Statistic,
    cell_errors: CellErrors | None = None,
    posterior: Float[Array, "n m"] | None = None,
    use_posterior: Bool[Array, ""] | bool = True,
) -> tuple[Float[Array, ""], Float[Array, ""], Members]:
    """Return the rows' summed log likelihood, their total weight, and the components' members.

    `tables` are the sources' log densities. A given `posterior` replaces the model's
    responsibilities, unless `use_posterior` is false.
    """
    rows, of = without_impossible_labels(rows, state), exact_terms(rows, state, tables)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
        terms = adjusted(of(x), x, labels, state, cell_errors)
        p, logs = responsibilities(terms.joint, given, use_posterior)
        each = functools.partial(summed, statistic, state, terms.errors)
        return (w @ logs, w.sum(), jax.vmap(each)(terms.sources, p * w[None])), p

    given = None if posterior is None else posterior.T
    (log_likelihood, n, sums), p = rows.scan(block, rows.labels, given)
    return log_likelihood, n, members_of(rows, p, sums, state)


def responsibilities(joint: Float[Array, "m k"], given: Any, use_given: Any) -> tuple:
    """Like `normalise`, but with the `given` responsibilities if there are any to use."""
    p, logs = normalise(joint)
    if given is None:
        return p, logs
    return given if use_given is True else jnp.where(use_given, given, p), logs


def summed(
    statistic: Statistic, state: State, errors: Any, sources: Sources, weights: Float[Array, " k"]
) -> tuple:
    """One component's sums over a block, in the order of the fields of `Members`."""
    by_cell = jax.tree.map(lambda cells: cells @ weights, (sources.seen, errors))
    own = statistic(sources, weights, state)
    return weights.sum(), *pooled(by_cell, state.config), sources.logs @ weights, own


def members_of(rows: Any, p: Float[Array, "m l"], sums: tuple, state: State) -> Members:
    return Members._make([rows, p, *sums, sums[0].sum(), state.columns, state.config])


def exact_terms(rows: Rows, state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """The function from a block of these rows to its terms, if no value has to be drawn."""
    return (_observed_only if rows.max_missing else complete)(state, tables)


def adjusted(
    terms: Terms, x: Float[Array, "r k"], labels: Any, state: State, cell_errors: CellErrors | None
) -> Terms:
    """The terms of a block, allowing for its labels and for any errors in its cells."""
    if cell_errors is not None:
        errors, costs = cell_errors(state, x)
        terms = terms._replace(joint=terms.joint - costs, errors=errors)
    return terms._replace(joint=pinned(terms.joint, labels))


def complete(state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """The function from a block of complete rows to its terms, given the log density `tables`."""
    factors, at = log_factors(state), look_up(tables, state.densities.origin)

    def terms(x: Float[Array, "r k"]) -> Terms:
        sources = at(jax.vmap(project, (0, 0, None))(state.to_grid, state.means, x))
        return Terms(factors[:, None] + sources.logs, sources)

    return terms


def _observed_only(state: State, tables: Float[Array, "m r G"]) -> Callable[..., Terms]:
    """Like `complete`, for no unmixing, where a missing value's factor integrates to one."""
    at = look_up(tables, state.densities.origin)
    logs = jnp.log(jnp.abs(jnp.diagonal(state.to_grid, 0, 1, 2) * state.columns.scale[None]))

    def terms(x: Float[Array, "r k"]) -> Terms:
        missing, seen = jnp.isnan(x), (~jnp.isnan(x)).astype(x.dtype)
        filled = jnp.where(missing[None], state.means[..., None], x[None])
        sources = at(jax.vmap(project)(state.to_grid, state.means, filled), seen)
        return Terms(log_or_nothing(state.weights)[:, None] + logs @ seen + sources.logs, sources)

    return terms


def log_factors(state: State) -> Float[Array, " m"]:
    """Each component's log weight plus its log Jacobian, from standardised columns."""
    return log_or_nothing(state.weights) + log_det(state.to_grid * state.columns.scale[None, None])


def look_up(tables: Float[Array, "*m r G"], origin: Float[Array, "*m r"]) -> Callable[..., Sources]:
    """The function from centred sources, and which of them were observed, to their `Sources`."""

    def at(centred: Float[Array, "*m r k"], seen: Any = None) -> Sources:
        on_grid = centred + origin[..., None]
        logs, slopes = grid.interpolate_with_slopes(tables, on_grid)
        seen = None if seen is None else jnp.broadcast_to(seen, logs.shape)
        return Sources(
            centred,
            on_grid,
            once(fold(lax.add, logs if seen is None else logs * seen, -2)),
            once(-slopes),
            seen,
        )

    return at


def pinned(joint: Float[Array, "m k"], labels: Int[Array, " k"] | None) -> Float[Array, "m k"]:
    """Rule out every component but its own for a labelled row."""
    if labels is None:
        return joint
    allowed = (labels[None] < 0) | (labels[None] == jnp.arange(len(joint))[:, None])
    return jnp.where(allowed, joint, -jnp.inf)


def normalise(joint: Float[Array, "m k"]) -> tuple[Float[Array, "m k"], Float[Array, " k"]]:
    """Responsibilities, and the log of their normaliser."""
    peak = fold(lax.max, lax.stop_gradient(joint))
    odds = jnp.exp(joint - peak[None])
    total = fold(lax.add, odds)
    return odds / total[None], peak + jnp.log(total)


def without_impossible_labels(rows: Rows, state: State) -> Rows:
    """Unlabel a row of weight zero, such as padding, if its component has no weight either."""
    if rows.labels is None:
        return rows
    possible = (rows.weights > 0) | (state.weights[rows.labels] > 0)
    return dataclasses.replace(rows, labels=jnp.where(possible, rows.labels, -1))


def mean_log_scale(rows: Rows, state: State) -> Float[Array, ""]:
    """What the units of X add to an objective."""
    return (
        rows.mean(log_scales(rows, state))
        if rows.max_missing
        else jnp.log(state.columns.scale).sum()
    )


def log_scales(rows: Rows, state: State) -> Float[Array, " n"]:
    """For each row, the summed logs of the scales of the columns that it holds.

    Subtracting them turns a density of standardised columns into one of X.
    """
    logs = jnp.log(state.columns.scale)
    if rows.max_missing:
        return jnp.where(jnp.isnan(rows.X), 0, logs[None]).sum(1)
    return jnp.full_like(rows.weights, logs.sum())
