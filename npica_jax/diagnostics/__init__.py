"""Measures of whether the components of a fit are clusters: of one mode each, and apart."""
