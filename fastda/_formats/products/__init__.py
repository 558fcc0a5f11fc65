"""Readers of published observation formats, one to a module, that all give the same columns."""
