"""The presets. Each names its rules in one file, and shared code only calls them."""

from ..config import Config
from . import default, paper, smoothed
from .base import Preset

NAMED = {"default": default.PRESET, "paper": paper.PRESET, "smoothed": smoothed.PRESET}


def of(config: Config) -> Preset:
    return config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]
