"""Calibration of parameters by the ensemble smoother with multiple data assimilation."""
