"""A fit in words and numbers: `summary`, with its table and its cautions."""
