"""Starting states, the outer loop, restarts and the choice of m."""
