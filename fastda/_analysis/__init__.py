"""The analysis on arrays: the filters' updates, the steps around them, and their buffers."""
