"""A Dataset and a table to plain arrays, and back. Nothing below this knows of xarray."""
