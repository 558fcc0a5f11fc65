"""The rank histogram filter at work."""
