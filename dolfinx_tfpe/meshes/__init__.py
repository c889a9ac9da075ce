"""Meshes in memory: boxes, named groups, geometry and refining."""
