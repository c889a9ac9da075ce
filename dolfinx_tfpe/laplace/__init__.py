"""Curves of a steady system without time steps, by inverting its Laplace transform."""
