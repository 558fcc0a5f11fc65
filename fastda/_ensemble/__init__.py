"""What a Dataset means as a state, and where its members are."""
