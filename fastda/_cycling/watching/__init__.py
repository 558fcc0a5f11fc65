"""What is measured after each analysis, and the warnings that follow from it."""
