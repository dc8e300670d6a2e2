"""The presets. Each spells out its M-step in one file, and shared code only calls it."""

from ..config import Config
from ..starts import kmeans, search
from . import default, paper, smoothed
from .base import Preset

NAMED = {"default": default.PRESET, "paper": paper.PRESET, "smoothed": smoothed.PRESET}
_STARTS = {"kmeans": kmeans.start, "search": search.start}


def of(config: Config) -> Preset:
    preset = config._preset if isinstance(config._preset, Preset) else NAMED[str(config._preset)]
    return preset if config.start is None else preset._replace(start=_STARTS[config.start])
