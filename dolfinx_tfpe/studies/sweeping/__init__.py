"""The parts of a sweep: its combinations, their runs, and the table of them all."""
