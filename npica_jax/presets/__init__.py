"""The presets. Each defines its M-step in one file, and the shared code only calls it."""

from typing import Any

from ..config import Config
from ..starts import kmeans, search
from . import default, paper, smoothed
from .base import Preset

NAMED = {"default": default.PRESET, "paper": paper.PRESET, "smoothed": smoothed.PRESET}


def of(config: Config) -> Preset:
    """The preset of these settings, with the start that they ask for."""
    preset = config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]
    if config.start == "kmeans":
        return with_initialisation(preset, start=kmeans.start)
    if config.start == "search":  # which would be too slow on all the rows of large data
        return with_initialisation(preset, start=search.start, on_subsample=True)
    return preset


def with_initialisation(preset: Preset, **parts: Any) -> Preset:
    return preset._replace(initialisation=preset.initialisation._replace(**parts))
