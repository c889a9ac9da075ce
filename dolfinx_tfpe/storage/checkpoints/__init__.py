"""What a restart needs, and the check that it is of the same problem."""
