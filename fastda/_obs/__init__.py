"""Observations: reading, quality control, observation operators and feedback."""
