"""Mesh files, in each format that is read or written."""
