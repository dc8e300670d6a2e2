"""Checking what users pass in, and placing it on the devices."""
