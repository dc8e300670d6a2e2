"""The cluster score: a fit's own score, less penalties for overlap, parameters and extra modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Float

from .. import prediction, presets
from ..constants import NO_SPREAD
from ..diagnostics import modes, separation
from ..e_step import point_masses
from ..fitting import initial
from ..fitting.loop import run_rows
from ..inputs import placement
from ..runtime.compiling import on_rows
from ..runtime.rows import Rows
from ..state import Result, State, ended_well
from .candidates import EMPTIED, Candidate, checked, without_unused

# Cutting a flat or skewed cluster in two can gain as much as the entropy of the memberships at the
# cut, so that entropy is subtracted twice.
_ENTROPY = 2
# As in AIC, each parameter costs a nat. A source's density counts for this many.
_PER_DENSITY = 6
# A component with separate modes fits as well as one component for each mode, so its deepest valley
# is subtracted this many times.
_VALLEY = 2


def scored(rows: Rows, result: Result, m: int) -> Candidate:
    """Score a fit, of whose components the first m are in use."""
    if not ended_well(result.status):
        return checked(np.zeros(len(rows.X)), result)
    used = without_unused(result, m).state
    weights, r = np.asarray(rows.weights, float), np.asarray(used.columns.active).sum()
    logs, entropies = (np.where(weights > 0, a, 0) for a in _logs_and_entropies(rows, result.state))
    # Parameters are penalised because a cut may fit noise. A cut between groups that are plainly
    # apart does not, so it is free.
    counted = m - separation.groups(result.state, m).max()
    parameters = counted * (r * (r + 3) / 2 + _PER_DENSITY * (r + 1))
    valleys = np.maximum(modes.valleys(used).max(1) - modes.DEEP_VALLEY, 0).sum()
    level = float(result.score) - parameters / float(used.n_rows) - _VALLEY * valleys
    return checked(level + logs - np.average(logs, weights=weights) - _ENTROPY * entropies, result)


def reviewed(
    rows: Rows, fits: dict[int, Candidate], capacity: dict[int, int]
) -> dict[int, Candidate]:
    """Improve the candidates in the light of one another.

    A fit may miss a rare cluster that a fit with more components finds. It is then run again from
    the groups of that larger fit. A component of only a row or two is no cluster, so a larger
    candidate that has one counts as failed. `capacity` gives each fit's number of components,
    including unused ones.
    """
    states = {m: c.result.state for m, c in fits.items() if not c.failure}
    groups, found = {m: separation.groups(state, m) for m, state in states.items()}, dict(fits)
    for m, state in states.items():
        if m > min(states) and (separation.sizes(state)[:m] < NO_SPREAD).any():
            found[m] = fits[m].failed(EMPTIED)
    for k, old in found.items():
        m = min((m for m in groups if groups[m].max() + 1 == k), default=k)
        if 1 < k < m:
            new = scored(
                rows, _merged(rows, fits[m].result.state, np.eye(capacity[k])[groups[m]]), k
            )
            if old.failure or np.asarray(rows.weights) @ (new.terms - old.terms) > 0:
                found[k] = new
    return found


def _merged(rows: Rows, state: State, into: Float[np.ndarray, "used capacity"]) -> Result:
    """A run from the state's responsibilities, summed `into` fewer components."""
    p = np.nan_to_num(prediction.row_responsibilities(rows, state))[:, : len(into)] @ into
    p, used = placement.place(p, rows.X), int(into.any(0).sum())
    stats = initial.described(rows, state.config)
    return run_rows(rows, initial.begin(rows, p, stats, used, True, state.config), p)


@on_rows(row_axis=0)
def _logs_and_entropies(rows: Rows, state: State) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each row's log density and entropy of memberships, allowing for its cells' errors.

    Both are averaged over the row moved by its errors in one direction and in the opposite one.
    Components that sit on neighbouring rounded values overlap only between those values.
    """
    tables = presets.of(state.config).prediction.marginals(state)
    signs = jax.random.rademacher(jax.random.key(0), rows.X.shape, "i4").astype(rows.X.dtype)
    scale, rounding, _ = state.columns
    variances = point_masses.variances(rows.X.T, state.solver.point_masses, state.columns).T
    errors = signs * jnp.hypot(rounding[None], scale[None] * jnp.sqrt(variances))

    def at(X: Float[Array, "n r"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        p, logs = prediction.evaluate(rows.with_values(X), state, tables)
        return logs, entr(p).sum(0)

    logs, entropies = jax.lax.map(at, jnp.stack([rows.X - errors, rows.X + errors]))
    return logs.mean(0), entropies.mean(0)
