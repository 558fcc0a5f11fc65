"""Observation operators: what the members predict for each row."""
