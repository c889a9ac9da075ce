"""The folder of a run, written and read: tables, fields, the summary and checkpoints."""
