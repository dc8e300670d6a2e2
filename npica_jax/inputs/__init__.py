"""Checks of what users pass in and of what a step leaves, and the survey of columns."""
