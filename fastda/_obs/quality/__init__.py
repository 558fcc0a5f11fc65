"""Quality control: observations' errors and biases, and the buddy check."""
