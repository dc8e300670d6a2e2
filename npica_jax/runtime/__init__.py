"""Blocks of rows, compiling and linear algebra. Nothing here knows of mixtures."""
