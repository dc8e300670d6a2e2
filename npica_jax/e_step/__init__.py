"""The E-step, which is the paper's Step 1, on rows that may have labels or missing values."""
