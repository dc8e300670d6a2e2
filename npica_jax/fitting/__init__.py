"""Whole fits: first states, the outer loop, restarts, choosing m and the bootstrap."""
