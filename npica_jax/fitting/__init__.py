"""`fit` and its parts: the first state, the outer loop, restarts, and comparing runs."""
