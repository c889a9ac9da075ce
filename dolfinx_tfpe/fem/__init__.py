"""Space only: the problem, its UFL forms, their matrices, the KSP and the observables."""
