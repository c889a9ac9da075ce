"""The model on a mesh: assembly, fixed dofs, initial values, points and observables."""
