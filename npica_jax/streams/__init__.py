"""Learning from batches of rows: `blend`, and what `partial_fit` does after its first batch."""
