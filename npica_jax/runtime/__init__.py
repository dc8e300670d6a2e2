"""Blocks of rows, compiling, meshes and linear algebra."""
