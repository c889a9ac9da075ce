"""Is the mesh good enough for the data? The warnings and the error indicators."""
