"""The public functions that start runs and that analyse files."""
