"""Where time and space meet: the stage equations, their error, and the time loop."""
