"""One iteration of Zhu and Hunter's algorithm: whole, or as its E-step and its M-step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from . import presets
from .algorithm import e_step
from .algorithm.e_step import Terms, normalise
from .config import Config, has_valid_numbers
from .inputs import validation
from .inputs.placement import trim
from .missing import incomplete
from .runtime.compiling import on_rows, public
from .runtime.linalg import TINY
from .runtime.loops import choose
from .runtime.rows import FIT_DRAWS, Rows
from .state import Component, Solver, State, Status, components, with_components

_EMPTY = 1e-3  # a component with fewer rows' worth of responsibility than this has emptied


class Info(NamedTuple):
    """What `step_with_info` returns beside the state."""

    objective: Float[Array, ""]  # the preset's objective, at the state before the step
    accepted: Bool[Array, " m"]  # whether each component accepted the matrix proposed to it


class Iteration(NamedTuple):
    """What Steps 1 to 4 found, whether or not it is sound."""

    state: State
    info: Info
    mass: Float[Array, " m"]  # each component's weighted sum of responsibilities
    n: Float[Array, ""]  # the total weight of the rows


def iterate(
    rows: Rows,
    state: State,
    posterior: Float[Array, "n m"] | None = None,
    use_posterior: Bool[Array, ""] | bool = True,
) -> Iteration:
    """Steps 1 to 4 of the paper's algorithm.

    A given `posterior` replaces the responsibilities of Step 1, unless `use_posterior` is false.
    """
    preset = presets.of(state.config)

    # Step 1: each row's responsibilities. The same pass takes the sums for Steps 2 and 3.
    marginals = preset.marginals(state)
    log_likelihood, n, members = e_step_for(rows)(
        rows, state, marginals, preset.statistic, preset.cell_errors, posterior, use_posterior
    )
    objective = preset.objective(state, marginals, log_likelihood / n)
    objective += e_step.mean_log_scale(rows, state)

    # Step 2: the mixing weights.
    new = dataclasses.replace(state, weights=members.mass / members.n_rows, n_rows=members.n_rows)

    # Steps 3 and 4: each component's unmixing matrix and densities.
    updated, accepted = members.for_each(preset.update, components(state), marginals)
    return Iteration(with_components(new, updated), Info(objective, accepted), members.mass, n)


def e_step_for(rows: Rows) -> Callable[..., tuple]:
    return incomplete.expect if rows.draws_missing else e_step.expect


def advance(
    rows: Rows,
    state: State,
    posterior: Float[Array, "n m"] | None = None,
    use_posterior: Bool[Array, ""] | bool = True,
    lenient: bool = False,
) -> tuple[State, Info]:
    """`iterate` on the rows that the preset fits. If it fails, keep the state and say why.

    If `lenient`, a component that empties or goes singular stays as it was, and the others go on.
    """
    rows = presets.of(state.config).inliers(rows, state.solver.limits)
    new, (objective, accepted), mass, n = iterate(rows, state, posterior, use_posterior)
    if lenient:
        sound = (mass >= _EMPTY) & jax.vmap(_is_finite)(components(new))
        new = with_components(new, jax.vmap(choose)(sound, components(new), components(state)))
        mass += _EMPTY
    refitted = (new.densities.log_density != state.densities.log_density).any((1, 2))
    solver = with_rules_counted(new.solver, state.config, accepted, refitted)
    new = dataclasses.replace(new, solver=solver._replace(last_objective=objective))
    status = status_of(new, state, mass, valid=jnp.isfinite(n))
    ok = status == Status.RUNNING
    new = dataclasses.replace(choose(ok, new, state), status=status)
    return new, Info(objective, accepted & ok)


@public
def step(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> State:
    """One whole iteration. It equals `m_step` on the softmax of `log_joint`, but saves a pass.

    Args:
        state: from `init`, `init_from`, an earlier step or a result.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The next state. If a component empties or goes singular, or traced input is invalid, the
        parameters stay as they were and `status` says why. Further steps then change nothing.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> npica.step(state, X).means.shape
        (2, 2)
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    return view.outward(step_rows(view.rows, view.state)[0])


@public
def step_with_info(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> tuple[State, Info]:
    """`step`, which also returns the objective and what was accepted, at no extra cost.

    Args:
        state: from `init`, `init_from`, an earlier step or a result.
        X: the rows.
        sample_weight: how many rows each counts for.
        labels: each row's component, or -1 where that is unknown.

    Returns:
        The next state, and an `info`. `info.objective` is the preset's objective before the step.
        `info.accepted` (m,) says whether each component accepted the matrix proposed to it.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state, before = npica.step_with_info(npica.init(jax.random.key(0), X, 2), X)
        >>> state, after = npica.step_with_info(state, X)
        >>> bool(after.objective <= before.objective), after.accepted.shape
        (True, (2,))
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    new, info = step_rows(view.rows, view.state)
    return view.outward(new), info._replace(objective=view.objective(info.objective))


@public
def log_joint(
    state: State,
    X: Real[ArrayLike, "n r"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> Float[Array, "n m"]:
    """The E-step before its softmax: each component's log weight plus its log density.

    The presets that descend read the smoothed density, N_h q, which integrates to less than one.

    Args:
        state: a mixture.
        X: any rows, seen or new.
        sample_weight: as in `step`, though it changes no row's terms.
        labels: a labelled row gets minus infinity in every component but its own.

    Returns:
        An array (n, m). Under jit, a row that would have been refused gets NaN.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> npica.log_joint(npica.init(jax.random.key(0), X, 2), X).shape
        (250, 2)
    """
    view, n = validation.rows_to_score(state, X, sample_weight, labels)
    return trim(view.log_densities(row_log_joints(view.rows, view.state)), n)


@public
def m_step(
    state: State,
    X: Real[ArrayLike, "n r"],
    posterior: Real[ArrayLike, "n m"],
    sample_weight: Real[ArrayLike, " n"] | None = None,
    *,
    labels: Real[ArrayLike, " n"] | None = None,
) -> State:
    """Steps 2-4 on any responsibilities, continuing from `state`.

    Args:
        state: its matrices are the warm start, and its bandwidths and penalty carry on.
        X: the rows.
        posterior: each row's responsibilities. They may sum to less than one. The rest of that row
            then belongs to no component, and the new weights still sum to one.
        sample_weight: how many rows each counts for.
        labels: a labelled row's responsibilities all go to its own component.

    Returns:
        The next state. If the step fails, it is the same state with a new `status`, as in `step`.

    Example:
        >>> import jax, numpy as np, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.init(jax.random.key(0), X, 2)
        >>> new = npica.m_step(state, X, jax.nn.softmax(npica.log_joint(state, X)))
        >>> np.allclose(new.means, npica.step(state, X).means, atol=1e-4)
        True
    """
    view = validation.rows_to_refit(state, X, sample_weight, labels, posterior)
    return view.outward(_m_step(view.rows, view.posterior, view.state))


def evaluate(rows: Rows, state: State) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The objective that `iterate` would report, and the mean entropy of the memberships."""
    preset = presets.of(state.config)
    rows = e_step.without_impossible_labels(preset.inliers(rows, state.solver.limits), state)
    tables = preset.marginals(state)

    def both(_: Array, terms: Terms) -> tuple:
        p, logs = normalise(terms.joint)
        return logs, -(p * jnp.log(p + TINY)).sum(0)

    logs, entropies = incomplete.each_row(rows, state, tables, FIT_DRAWS, both, preset.cell_errors)
    objective = preset.objective(state, tables, rows.mean(logs))
    doubt = rows.total(rows.weights @ entropies) / rows.mass()
    return objective + e_step.mean_log_scale(rows, state), doubt


def with_rules_counted(
    solver: Solver, config: Config, matrices: Bool[Array, " m"], densities: Bool[Array, " m"]
) -> Solver:
    """Count what was taken from the user's rules, so that one with no effect can be reported."""
    return solver._replace(
        rule_taken=solver.rule_taken + (matrices.sum() if callable(config.ica) else 0),
        density_taken=solver.density_taken + (densities.sum() if config.density else 0),
    )


def is_finite(state: State) -> Bool[Array, ""]:
    return jax.vmap(_is_finite)(components(state)).all() & jnp.isfinite(state.weights).all()


def _is_finite(c: Component) -> Bool[Array, ""]:
    # Every other field feeds into one of these, and a singular covariance makes them infinite.
    # Normalising a density spreads a NaN to all its nodes.
    return jnp.isfinite(c.mean + c.unmixing.sum(1) + c.bandwidths + c.log_density[:, 0]).all()


def status_of(
    new: State, old: State, mass: Float[Array, " m"], valid: Bool[Array, ""]
) -> Int[Array, ""]:
    """The status after a step, which is the first failure if there has been one.

    A component that had no weight in `old` is unused. It may stay empty as long as it stays finite.
    """
    broken = ~is_finite(new)
    emptied = ((mass < _EMPTY) & (broken | (old.weights > 0))).any()
    found = jnp.where(broken, Status.SINGULAR, Status.RUNNING)
    found = jnp.where(emptied, Status.EMPTY_COMPONENT, found)
    found = jnp.where(old.status == Status.RUNNING, found, old.status)
    valid &= has_valid_numbers(old.config)
    return jnp.where(valid, found, Status.INVALID_INPUT).astype(jnp.int32)


@on_rows()
def step_rows(rows: Rows, state: State) -> tuple[State, Info]:
    return advance(rows, state)


@on_rows(per_row=1)
def _m_step(rows: Rows, posterior: Float[Array, "n m"], state: State) -> State:
    return advance(rows, state, posterior)[0]


@on_rows(row_axis=0)
def row_log_joints(rows: Rows, state: State) -> Float[Array, "n m"]:
    return _log_joint(rows, state).T + rows.nan_if_invalid()[:, None]


def posteriors(rows: Rows, state: State) -> Float[Array, "n m"]:
    """Step 1 alone."""
    return normalise(_log_joint(rows, state))[0].T


row_posteriors, objective_of_rows = on_rows(row_axis=0)(posteriors), on_rows()(evaluate)


def _log_joint(rows: Rows, state: State) -> Float[Array, "m n"]:
    preset = presets.of(state.config)
    joint = incomplete.each_row(
        rows, state, preset.marginals(state), FIT_DRAWS, lambda _, t: t.joint, preset.cell_errors
    )
    return joint - e_step.log_scales(rows, state)[None]
