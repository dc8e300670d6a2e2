"""The presets. Each spells out its M-step in one file, and shared code only calls it."""

from ..config import Config
from . import default, paper, smoothed
from .base import Preset

NAMED = {"default": default.PRESET, "paper": paper.PRESET, "smoothed": smoothed.PRESET}


def of(config: Config) -> Preset:
    return config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]
