"""What a run notes of each cycle."""
