"""Checking what users pass in, and adapting it once to what the algorithm takes."""
