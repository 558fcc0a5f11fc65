"""A model that is a program: its words, its files, and its forecasts."""
