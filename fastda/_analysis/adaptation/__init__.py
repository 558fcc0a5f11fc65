"""Inflation and half-widths that set themselves."""
