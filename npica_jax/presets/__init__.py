"""The presets. Each names its rules in one file, and shared code only calls them."""

from ..config import Config
from ..inputs.survey import Surveyor
from . import default, paper, smoothed
from .base import Preset

NAMED = {"default": default.PRESET, "paper": paper.PRESET, "smoothed": smoothed.PRESET}


def of(config: Config) -> Preset:
    return config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]


def surveying(config: Config) -> tuple[Surveyor, bool]:
    """All of the settings that the survey of columns depends on."""
    return of(config).survey, config.ica != "none"
