"""Time only, NumPy only: memories, collocation tables, histories and step control."""
