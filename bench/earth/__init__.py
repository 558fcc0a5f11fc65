"""Twins on an atmosphere and an ocean."""
