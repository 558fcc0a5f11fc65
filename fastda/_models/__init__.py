"""Forecast models: the built-in ones, and wrappers for the user's own."""
