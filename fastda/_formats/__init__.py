"""Bytes to arrays, Datasets and columns, and back. Here it is decided what is missing."""
