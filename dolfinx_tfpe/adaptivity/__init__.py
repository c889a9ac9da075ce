"""Refining the mesh until the results meet a tolerance."""
