"""Pictures of runs, meshes and studies."""
