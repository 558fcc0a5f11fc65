"""The iterative filter's passes over a forecast window."""
