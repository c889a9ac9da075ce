"""Formulas as users type them: parsed, checked, and turned into numbers or UFL."""
