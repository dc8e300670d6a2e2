"""What is not statistics: blocks of rows, loops, compiling, meshes and linear algebra."""
