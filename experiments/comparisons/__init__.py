"""Accuracy, against other packages and against known truths."""
