"""What a run shows: tables, fields, plots and the summary."""
