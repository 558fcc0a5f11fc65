"""Dates and durations, and how they fall on a model's steps."""
