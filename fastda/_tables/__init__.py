"""What a table means."""
