"""What a Dataset means."""
