"""Observations as others publish them: a reader to a format, all giving the same columns."""
