"""The parts of a fit: curves, runs that can be differenced, the search, and the verdict."""
