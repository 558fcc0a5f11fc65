"""What any filter may do before or after its update."""
