"""UFL only: symbols, splitting into Σ a(t) b(x), bounds, switches and compiling."""
