"""The parts that are not statistics: blocks of rows, loops, compiling and linear algebra."""
