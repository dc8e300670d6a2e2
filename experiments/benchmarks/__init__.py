"""Time, memory and the size of the compiled programs."""
