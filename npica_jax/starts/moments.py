"""The components' first means and covariances, from given responsibilities.

In float32, moments are accurate only about a point near the component's mean. So they are taken a
few times, each time about the last mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..e_step.expectation import Statistic, expect
from ..e_step.members import Members
from ..ica import whitening
from ..ica.whitening import Spread
from ..runtime import control
from ..runtime.loops import choose
from ..runtime.rows import Rows
from ..state import State, components
from . import missing

_CENTRING_ROUNDS = 2
_EM_ROUNDS = 20  # where missing values are drawn, the rounds are those of EM for Gaussians


def first(
    rows: Rows, posterior: Float[Array, "n m"], blank: State, moments: Statistic
) -> tuple[State, Members, Spread]:
    """The state in whose coordinates the moments were taken, the members, and the moments."""
    move: Callable[[Spread, State], State]
    at, move, rounds = blank, _recentred, _CENTRING_ROUNDS
    if rows.draws_missing:
        at, move = missing.at_the_fallback(rows, posterior, blank), missing.gaussians
        rows, rounds = dataclasses.replace(rows, tempers=False), _EM_ROUNDS

    @jax.jit  # so that it is traced only once, for its shapes and for the loop
    def measure(at: State) -> tuple[State, Members, Spread]:
        _, _, members = expect(rows, at, at.densities.log_density, moments, posterior=posterior)
        spread = members.for_each(lambda own, c: whitening.centre(own, c, own.sums), components(at))
        # Rows that do not change are left out, since the loop would copy them.
        return at, members if members.is_completed else members._replace(rows=None), spread

    def again(i: Int[Array, ""], last: tuple[State, Members, Spread]) -> tuple:
        at, _, spread = last
        return measure(choose(i == 0, at, move(spread, at)))

    # The loop's first round only measures, so that the pass over the rows is compiled only once.
    _, *nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, at))
    start: Any = at, *nothing
    at, members, spread = control.fori_loop(1 + rounds, again, start)
    members = members._replace(rows=members.rows or rows, columns=at.columns, config=at.config)
    return (
        at,
        members,
        missing.with_hidden_errors(rows, spread, at) if rows.draws_missing else spread,
    )


def _recentred(spread: Spread, state: State) -> State:
    return dataclasses.replace(state, means=spread.mean)
