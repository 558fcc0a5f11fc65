"""A model that is an external program: its command, its files, and its forecasts."""
