"""The presets, and the default with one part swapped at a time."""

import functools
from typing import Any

import npica_jax as npica
from npica_jax.presets import default
from npica_jax.starts import elliptical, kmeans, survey


def _swap(**parts: Any) -> npica.Config:
    return npica.Config(_preset=default.PRESET._replace(**parts))


def _start(**settings: Any) -> npica.Config:
    return _swap(start=functools.partial(elliptical.start, **settings))


VARIANTS = {
    "default": npica.Config(),
    "kmeans_start": _swap(start=kmeans.start),
    "no_straightening": _start(straighten=False),
    "no_consensus": _start(agreement=0.0, vote=1e-6),
    "no_swaps": _start(swaps=0),
    "no_point_masses": _swap(survey=survey.with_rounding),
    "no_warm_up": _swap(warm_up=0),
    "no_rivals": npica.Config(),
    "fastica": npica.Config(ica="fastica"),
    "paper": npica.Config.paper(),
    "smoothed": npica.Config.smoothed(),
}
