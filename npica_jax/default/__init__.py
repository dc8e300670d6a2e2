"""What the default preset adds to the paper: `update` is its M-step, and `search` its start."""
