"""Step 1: reading rows, which may have labels or gaps."""
