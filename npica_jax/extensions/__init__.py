"""Further uses of a mixture: streams, blending, imputing, and ordering and removing sources."""
