"""A table's columns, from any format."""
