"""What each value of `Config.ica` stands for.

A preset describes a `Problem`, and the method's `propose` answers it. No preset needs to know which
method it has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import Config
from ..e_step.members import Members
from ..e_step.terms import Sources
from ..runtime.linalg import restrict
from ..state import Component, State
from . import fastica, guard, ics, newton, rules, sweep, whitening
from .guard import Candidate, Refit
from .whitening import Spread

# Takes the members, their mean and a whitener. Returns a rotation of the whitened sources.
Rule = Callable[[Members, Float[Array, " r"], Float[Array, "r r"]], Float[Array, "r r"]]
Updated = tuple[Component, Bool[Array, ""]]  # the flag says whether a new matrix was accepted


class Problem(NamedTuple):
    """Step 3c for one component, as a preset poses it.

    The two functions of no arguments are called only by the methods that need them.
    """

    members: Members
    component: Component  # with its present matrix
    refit: Refit  # Step 4 for any matrix, and the majoriser that results
    whitened: Callable[[], Component]  # the component after Step 3b
    baseline: Callable[[], Candidate]  # what a new matrix has to beat
    move: newton.Move | None  # what a Newton step may change; None postpones Newton's method
    guarded: bool = True  # whether a rotation is refused if it raises the majoriser
    # Whether the sources' scales are optimised even if their directions are fixed.
    free_scales: bool = False
    # The component as the E-step read it, if `members.sums` are the method's own `statistic`.
    # Newton's method then starts from there, which saves two passes over the rows.
    evaluated: Candidate | None = None


def from_white(
    members: Members, c: Component, refit: Refit, move: newton.Move | None, guarded: bool = True
) -> Problem:
    """The problem of a component that is already whitened."""
    return Problem(members, c, refit, lambda: c, lambda: refit(c), move, guarded)


class Method:
    """Sources that may be any combinations of the columns, and have unit variance."""

    def propose(self, problem: Problem) -> Updated:
        """Step 3c: look for a better unmixing matrix."""
        raise NotImplementedError

    def statistic(self, sources: Sources, weights: Float[Array, " k"], state: State) -> Any:
        """The only sums that `propose` needs from the E-step, with gross outliers left out."""
        return newton.sums(sources, weights, state)

    def first_whitener(
        self, members: Members, c: Component, spread: Spread, units: Any, strict: bool = False
    ) -> Component:
        """Step 3b with no earlier matrix: the symmetric whitener of columns in these units."""
        return whitening.symmetric(members, whitening.whiten(members, c, spread, strict), units)

    def first_rotation(self, members: Members, c: Component) -> Component:
        """Rotate the first whitener to where `propose` does best to start."""
        return c

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        """Step 3b."""
        return whitening.whiten(members, c, spread, strict)

    def allowed(self, change: Float[Array, "r r"]) -> Float[Array, "r r"]:
        """The part of a relative change to the matrix that this method may make."""
        return change

    def in_units(self, c: Component, scale: Float[Array, " r"]) -> Component:
        """The same density, with this many source units to each of the grid's."""
        return c._replace(unmixing=scale[:, None] * c.to_grid, scale=scale)

    def widened(self, members: Members, c: Component) -> Component:
        """Widen the grids if necessary, so that they cover a bandwidth that the user gave."""
        return c


class ByRule(Method):
    """A rule, such as FastICA, rotates the whitened sources."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def propose(self, problem: Problem) -> Updated:
        proposal = rotate(problem.members, problem.whitened(), self.rule)
        if not problem.guarded:
            return proposal, jnp.bool_(True)
        best, accepted = guard.better(problem.refit(proposal), problem.baseline())
        return best.component, accepted

    def statistic(self, sources: Sources, weights: Float[Array, " k"], state: State) -> Any:
        return whitening.moments_without_outliers(sources, weights, state)


class ByEntropy(Method):
    """Newton's method minimises the sources' entropies."""

    def propose(self, problem: Problem) -> Updated:
        return _by_newton(problem)

    def first_rotation(self, members: Members, c: Component) -> Component:
        # Each escapes the other's local minima. FastICA can miss a source with several modes, and
        # turning two sources at a time may not untangle four binary ones.
        c = rotate(members, c, fastica.by_negentropy)
        return rotate(members, c, sweep.rotation) if 1 < len(c.mean) <= sweep.MOST_SOURCES else c


class Fixed(Method):
    """The sources keep their directions. At the start, those are the symmetric whitener's."""

    def propose(self, problem: Problem) -> Updated:
        if problem.free_scales:
            return _by_newton(problem)
        kept = problem.baseline().component if problem.guarded else problem.component
        return kept, jnp.bool_(True)

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        variances = jnp.where(members.columns.active, jnp.diagonal(spread.covariance), 1)
        unmixing = c.unmixing / jnp.sqrt(variances)[:, None]
        return c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin), unmixing=unmixing)

    def allowed(self, change: Float[Array, "r r"]) -> Float[Array, "r r"]:
        return jnp.diag(jnp.diagonal(change))


class NoUnmixing(Fixed):
    """The sources are the columns, in their own units. Only their grids are rescaled."""

    def first_whitener(
        self, members: Members, c: Component, spread: Spread, units: Any, strict: bool = False
    ) -> Component:
        return self.whiten(members, c, spread)

    def whiten(
        self, members: Members, c: Component, spread: Spread, strict: bool = False
    ) -> Component:
        variances = jnp.maximum(jnp.diagonal(spread.covariance), 0)
        scale = c.scale * jnp.sqrt(jnp.where(members.columns.active, variances, 1))
        return c._replace(mean=spread.mean, origin=jnp.zeros_like(c.origin), scale=scale)

    def in_units(self, c: Component, scale: Float[Array, " r"]) -> Component:
        eye = jnp.eye(len(scale), dtype=scale.dtype)
        return c._replace(unmixing=eye, scale=1 / jnp.diagonal(c.to_grid))

    def widened(self, members: Members, c: Component) -> Component:
        if members.config.bandwidth is None:
            return c
        return c._replace(
            scale=jnp.where(members.unseen, c.scale, jnp.hypot(c.scale, c.bandwidths))
        )


_METHODS: dict[Any, Method] = {
    "entropy": ByEntropy(),
    "fastica": ByRule(fastica.rotation),
    "ics": ByRule(ics.rotation),
    "fixed": Fixed(),
    "none": NoUnmixing(),
}


def of(config: Config) -> Method:
    return ByRule(rules.rotation) if callable(config.ica) else _METHODS[config.ica]


def rotate(members: Members, c: Component, rule: Rule) -> Component:
    """Rotate a whitened component by a rule."""
    rotation = restrict(rule(members, c.mean, c.to_grid), members.columns.active)
    return c._replace(unmixing=c.scale[:, None] * (rotation @ c.to_grid))


def _by_newton(problem: Problem) -> Updated:
    members, move, evaluated = problem.members, problem.move, problem.evaluated
    if move is None:
        return problem.component, jnp.bool_(True)
    start, sums = (problem.baseline(), None) if evaluated is None else (evaluated, members.sums)
    best, accepted = newton.descend(members, start, problem.refit, move, sums)
    return best.component, accepted
