"""Formulas and UFL: parsing, evaluating, bounding, splitting into Σ a(t) b(x), and compiling."""
