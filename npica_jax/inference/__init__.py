"""Judging a fit: choosing m, the bootstrap, checks, the summary, and known truths."""
