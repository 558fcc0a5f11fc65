"""Adaptive inflation, and automatic localization radii (half-widths)."""
