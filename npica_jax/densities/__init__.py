"""Step 4: the grid, its kernels and their bandwidths."""
