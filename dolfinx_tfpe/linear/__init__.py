"""Linear algebra: matrices, the KSP and its preconditioners, and the growing basis."""
