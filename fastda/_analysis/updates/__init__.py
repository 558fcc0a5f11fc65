"""From a prior to a posterior: one file to a method, and what they share."""
