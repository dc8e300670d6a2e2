"""A pickle names each class's module, so the old names of modules that have moved must work."""

import sys

from .. import resampling
from ..reports import summary
from ..selection import choosing

sys.modules["npica_jax.fitting.resampling"] = resampling
sys.modules["npica_jax.fitting.selection"] = choosing
sys.modules["npica_jax.io.report"] = summary
