"""Rows with missing values: the sampler, the E-step on them, and filling them in for a start."""
