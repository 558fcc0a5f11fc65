"""Where things are: distances, neighbours and interpolation."""
