"""Forecasts beside a run's own, and their scores. None of it changes an analysis."""
