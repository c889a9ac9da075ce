"""Problem files: TOML, its tables and keys, and what they mean."""
