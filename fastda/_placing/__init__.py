"""A table's rows against a state: their weights, and what became of each."""
