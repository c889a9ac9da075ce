"""Time only, NumPy only: collocation tables, the kernel, histories and step control."""
