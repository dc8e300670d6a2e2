"""Known truths, and measures of how well a fit recovers one."""

from .simulation import Simulation

__all__ = ["Simulation"]  # old pickles look for it here
