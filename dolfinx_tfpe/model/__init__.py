"""What is solved: the problem, its data, its boundaries and the weak form."""
