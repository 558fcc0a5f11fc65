"""What the command does, for Python too: analyses and runs from files to files."""
