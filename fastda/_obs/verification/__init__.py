"""How well ensembles agree with observations."""
