"""Observation operators: what each member predicts for each observation."""
