"""Saved models and printed summaries."""
