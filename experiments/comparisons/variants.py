"""The default, the same with one part swapped at a time, and the paper preset.

`python -m experiments.compare GROUP --variants default NAME ...` measures what each part is worth.
A part with a comment serves that one kind of data, so measure it there.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import npica_jax as npica
from npica_jax import presets
from npica_jax.default import errors, partitions, search
from npica_jax.default.search import PLAN, Plan


def _swap(**parts: Any) -> npica.Config:
    return npica.Config(_preset=presets.DEFAULT._replace(**parts))


def _plan(**settings: Any) -> npica.Config:
    return _swap(start=functools.partial(search.start, plan=Plan(**settings)))


def _candidates(**settings: Any) -> npica.Config:
    return _plan(candidates=tuple(draw._replace(**settings) for draw in PLAN.candidates))


def _without(space: int) -> npica.Config:
    spaces = PLAN.candidates[0].spaces
    return _candidates(spaces=tuple(partitions.STANDARD if s == space else s for s in spaces))


def _one_mode(nodes: jax.Array, density: jax.Array) -> jax.Array:
    return jnp.minimum(jax.lax.cummax(density), jax.lax.cummax(density, reverse=True))


VARIANTS = {
    "default": npica.Config(),
    "kmeans_start": npica.Config(start="kmeans"),
    "no_transform": _candidates(transformed=False),
    "no_pooling": _candidates(pooling=0.0),
    "no_whitened_seeds": _without(partitions.WHITE),
    "no_weighted_seeds": _without(partitions.WEIGHTED),  # for a row of clusters among noise
    "no_agreement": _plan(agreement=0.0),
    "no_vote": _plan(vote=1e-6),
    "one_swap_round": _plan(swap_rounds=1),  # more rounds are for many clusters
    "no_round_repair": _plan(repairs=(search.RARE, search.SPLIT)),  # for round, close clusters
    "no_other_repairs": _plan(repairs=(search.ROUND,)),  # for rare clusters and tight ones
    "no_alternatives": _plan(least_overlap=9.0, close_fit=0),  # for clusters that overlap
    "no_runner_up": _plan(close_fit=0),  # for few rows, where a wrong cut can win the vote
    "no_point_masses": _swap(describe=errors.with_rounding),  # for ties that would decide the fit
    "one_mode": npica.Config(density=_one_mode),
    "paper": npica.Config.paper(),
    "paper_search": npica.Config.paper(start="search"),
}
