"""The E-step over all rows, and what it hands to the M-step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..constants import FIT_DRAWS
from ..densities import Table, grid, pooled
from ..runtime.linalg import project
from ..runtime.rows import Rows
from ..state import Columns, Component, State
from . import gaps, point_masses
from .terms import Sources, Terms, complete, look_up, normalise, pinned

# With no unmixing, a component that has seen fewer of a column's cells leaves its density as it is.
_FEWEST_OBSERVED = 1.5
# One component's sums over a block, from its sources and its weights for the rows.
Statistic = Callable[[Sources, Float[Array, " k"], State], Any]
# What each component takes from the log density of each row in a block, given its cells' errors.
Charge = Callable[[State, Float[Array, "r k"]], Float[Array, "m k"]]


class Members(NamedTuple):
    """The rows as the E-step has weighted them for one component."""

    rows: Any  # `Rows`: where gaps are drawn, each row several times over
    responsibilities: Float[Array, " l"]
    mass: Float[Array, ""]  # their weighted sum
    n_rows: Float[Array, ""]  # and that over all components
    observed: Any  # (r,): the mass behind each column, where gaps are left out
    blur: Float[Array, " r"]  # the weighted sum of the error variances of cells on point masses
    columns: Columns
    config: Config

    @property
    def unseen(self) -> Any:
        """For each column, whether too few of its cells were observed to fit it."""
        return False if self.observed is None else self.observed < _FEWEST_OBSERVED

    @property
    def column_mass(self) -> Float[Array, "*r"]:
        """The mass behind each column: one number for all, unless gaps are left out."""
        return self.mass if self.observed is None else self.observed

    def sum(self, c: Component, fn: Callable[..., Any]) -> Any:
        """Add up `fn(v, weights, seen)` over blocks of rows, v (r, k) being where c puts them.

        `seen` is None, or zero at each gap that is left out and otherwise one.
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


class Expected(NamedTuple):
    """What the E-step found, for one component or stacked for all."""

    responsibilities: Float[Array, "... l"]  # of the rows, or of `completed`
    completed: Any  # `Rows`: where gaps are drawn, with each incomplete one several times over
    mass: Float[Array, "..."]
    observed: Any  # (..., r): where gaps are left out, the mass behind each column
    blur: Float[Array, "... r"]  # as in `Members`
    fit: Float[Array, "..."]  # the weighted sum of the tables' values at the rows
    sums: Any  # of the statistic

    def members(self, rows: Rows, state: State, n_rows: Float[Array, ""]) -> Members:
        return Members(
            self.completed or rows,
            self.responsibilities,
            self.mass,
            n_rows,
            self.observed,
            self.blur,
            state.columns,
            state.config,
        )


def expect(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    statistic: Statistic,
    held: Bool[Array, ""] | bool = False,
    charge: Charge | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""], Expected]:
    """The rows' summed log likelihood, their total weight, and each component's part of them.

    The likelihood is of standardised columns. If `held`, the parts go by the responsibilities that
    came with the rows.
    """
    rows, given = _unlabelled_if_weightless(rows), None if held is False else rows.posterior.T

    def responsibilities(joint: Float[Array, "m k"], given: Any) -> tuple:
        p, logs = normalise(joint)
        return p if given is None else given if held is True else jnp.where(held, given, p), logs

    def summed(errors: Float[Array, "r k"], sources: Sources, weights: Float[Array, " k"]) -> tuple:
        observed = None if sources.seen is None else sources.seen @ weights
        observed, blur = pooled((observed, errors @ weights), state.config)
        return (
            weights.sum(),
            observed,
            blur,
            sources.logs @ weights,
            statistic(sources, weights, state),
        )

    if not rows.drawn:
        evaluate = _evaluator(rows, state, tables, FIT_DRAWS, charge)

        def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
            terms = evaluate(x, labels)
            p, logs = responsibilities(terms.joint, given)
            sums = jax.vmap(summed, (None, 0, 0))(terms.errors, terms.sources, p * w[None])
            return (w @ logs, w.sum(), sums), p

        (log_likelihood, n, sums), p = rows.scan(block, rows.labels, given)
        return log_likelihood, n, Expected(p, None, *sums)

    # The completions' weights depend on sums over all rows, so they need a pass of their own.
    def one(own: Rows, p: Any, to_grid: Any, mean: Any, table: Any, origin: Any) -> tuple:
        at = look_up(table, origin)
        return own.sum(
            lambda x, w, p: summed(_errors(state, x), at(project(to_grid, mean, x)), w * p), p
        )

    drawn = [
        each_row(
            group,
            state,
            tables,
            FIT_DRAWS,
            lambda _, terms: terms._replace(sources=None, errors=None),
            charge,
        )
        for group in rows.grouped()
    ]
    p, logs = responsibilities(rows.joined([terms.joint for terms in drawn]), given)
    completed, p = gaps.completions(rows, state, drawn, p)
    sums = jax.vmap(one)(completed, p, state.to_grid, state.means, tables, state.densities.origin)
    return rows.total(rows.weights @ logs), rows.mass(), Expected(p, completed, *sums)


def _unlabelled_if_weightless(rows: Rows) -> Rows:
    """A row of no weight, such as padding, must not be pinned to a component that rules it out."""
    if rows.labels is None:
        return rows
    return dataclasses.replace(rows, labels=jnp.where(rows.weights > 0, rows.labels, -1))


def each_row(
    rows: Rows,
    state: State,
    tables: Float[Array, "m r G"],
    n_draws: int,
    fn: Callable[..., Any],
    charge: Charge | None = None,
    extra: tuple[Any, ...] = (),
) -> Any:
    """`fn(x, terms, *extra)` on blocks of the rows, joined along the last axis."""

    def mapped(group: Rows) -> Any:
        evaluate = _evaluator(group, state, tables, n_draws, charge)
        return group.map(
            lambda x, _, labels, *own: fn(x, evaluate(x, labels), *own),
            group.labels,
            *group.posterior,
        )

    return rows.joined([mapped(group) for group in rows.grouped(extra)])


def _evaluator(
    rows: Rows, state: State, tables: Float[Array, "m r G"], n_draws: int, charge: Charge | None
) -> Callable[..., Terms]:
    """From a block of these rows and its labels to its terms."""
    if rows.drawn:
        of = gaps.integrated(state, tables, rows.gaps, n_draws)
    else:
        of = (gaps.left_out if rows.gaps else complete)(state, tables)

    def evaluate(x: Float[Array, "r k"], labels: Any) -> Terms:
        terms, errors = of(x), _errors(state, x)
        joint = terms.joint - charge(state, errors) if charge else terms.joint
        return terms._replace(joint=pinned(joint, labels), errors=errors)

    return evaluate


def _errors(state: State, x: Float[Array, "r k"]) -> Float[Array, "r k"]:
    return point_masses.variances(x, state.solver.point_masses, state.columns)


def log_joint(
    rows: Rows, state: State, tables: Float[Array, "m r G"], charge: Charge | None
) -> Float[Array, "m n"]:
    joint = each_row(rows, state, tables, FIT_DRAWS, lambda _, terms: terms.joint, charge)
    return joint - log_scales(rows, state)[None]


def mean_log_likelihood(
    rows: Rows, state: State, tables: Float[Array, "m r G"], charge: Charge | None
) -> Float[Array, ""]:
    """Of standardised columns."""
    rows = _unlabelled_if_weightless(rows)
    logs = each_row(rows, state, tables, FIT_DRAWS, lambda _, t: normalise(t.joint)[1], charge)
    return rows.mean(logs)


def mean_log_scale(rows: Rows, state: State) -> Float[Array, ""]:
    """What the units of X add to an objective."""
    return rows.mean(log_scales(rows, state)) if rows.gaps else jnp.log(state.columns.scale).sum()


def log_scales(rows: Rows, state: State) -> Float[Array, " n"]:
    """For each row, the summed logs of the scales of the columns that it holds.

    Subtracting them turns a density of standardised columns into one of X.
    """
    logs = jnp.log(state.columns.scale)
    if rows.gaps:
        return jnp.where(jnp.isnan(rows.X), 0, logs[None]).sum(1)
    return jnp.full_like(rows.weights, logs.sum())
