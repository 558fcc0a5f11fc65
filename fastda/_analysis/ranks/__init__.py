"""The rank histogram filter's analysis."""
