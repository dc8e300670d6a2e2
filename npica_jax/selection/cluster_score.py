"""The cluster score: a fit's own, less charges for overlap, parameters and further modes."""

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

# Cutting a flat or skewed cluster in two can gain as much as the entropy at the cut, so that is
# charged twice over.
_ENTROPY = 2
# As in AIC, each parameter costs a nat. A source's density counts for this many.
_PER_DENSITY = 6
# A component with separate modes fits as well as one for each, so it pays for its deepest valley.
_VALLEY = 2


def scored(rows: Rows, result: Result, m: int) -> Candidate:
    """A fit of which m components are used."""
    if not ended_well(result.status):
        return checked(np.zeros(len(rows.X)), result)
    used = without_unused(result, m).state
    weights, r = np.asarray(rows.weights, float), np.asarray(used.columns.active).sum()
    logs, entropies = (np.where(weights > 0, a, 0) for a in _logs_and_entropies(rows, result.state))
    # Parameters are charged lest a cut fit noise. One between groups does not, and so is free.
    charged = m - separation.groups(result.state, m).max()
    parameters = charged * (r * (r + 3) / 2 + _PER_DENSITY * (r + 1))
    valleys = np.maximum(modes.valleys(used).max(1) - modes.DEEP_VALLEY, 0).sum()
    level = float(result.score) - parameters / float(used.n_rows) - _VALLEY * valleys
    return checked(level + logs - np.average(logs, weights=weights) - _ENTROPY * entropies, result)


def reviewed(rows: Rows, fits: dict[int, Candidate], room: dict[int, int]) -> dict[int, Candidate]:
    """The candidates, each in the light of the others. `room` is m, with any unused.

    A fit may miss a rare cluster that one of more components finds, and is then begun again from
    that one's groups. A component of a row or two is no cluster, and fails a larger candidate.
    """
    states = {m: c.result.state for m, c in fits.items() if not c.failure}
    groups, found = {m: separation.groups(state, m) for m, state in states.items()}, dict(fits)
    for m, state in states.items():
        if m > min(states) and (separation.sizes(state)[:m] < NO_SPREAD).any():
            found[m] = fits[m].failed(EMPTIED)
    for k, old in found.items():
        m = min((m for m in groups if groups[m].max() + 1 == k), default=k)
        if 1 < k < m:
            new = scored(rows, _merged(rows, fits[m].result.state, np.eye(room[k])[groups[m]]), k)
            if old.failure or np.asarray(rows.weights) @ (new.terms - old.terms) > 0:
                found[k] = new
    return found


def _merged(rows: Rows, state: State, into: Float[np.ndarray, "used room"]) -> Result:
    """A run from the state's responsibilities, summed `into` fewer components."""
    p = np.nan_to_num(prediction.row_responsibilities(rows, state))[:, : len(into)] @ into
    given, used = rows.with_posterior(placement.place(p, rows.X)), int(into.any(0).sum())
    survey = initial.surveyed(rows, state.config)
    return run_rows(given, initial.begin(given, survey, used, True, state.config))


@on_rows(row_axis=0)
def _logs_and_entropies(rows: Rows, state: State) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Means over each row moved by its cells' errors, one way and then the other.

    Components that sit on neighbouring rounded values overlap only between them.
    """
    tables = presets.of(state.config).predictive(state)
    signs = jax.random.rademacher(jax.random.key(0), rows.X.shape, "i4").astype(rows.X.dtype)
    scale, rounding, _ = state.columns
    blur = point_masses.variances(rows.X.T, state.solver.point_masses, state.columns).T
    errors = signs * jnp.hypot(rounding[None], scale[None] * jnp.sqrt(blur))

    def at(X: Float[Array, "n r"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        p, logs = prediction.evaluate(rows.with_values(X), state, tables)
        return logs, entr(p).sum(0)

    logs, entropies = jax.lax.map(at, jnp.stack([rows.X - errors, rows.X + errors]))
    return logs.mean(0), entropies.mean(0)
