"""Files: problems, expressions, meshes, results, checkpoints and plots."""
