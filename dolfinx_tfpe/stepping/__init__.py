"""Where time and space meet: the stage equations, the time loop, evolve() and solve()."""
