"""What each cycle gets, and when."""
