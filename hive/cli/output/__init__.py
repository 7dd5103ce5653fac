"""What the commands print: results, progress, tables and logs."""
