"""The examples and claims of Zhu and Hunter's paper."""
